"""The benchmark's reading of a compiled program, on one that is small enough to count by eye."""

import collections

import jax
import jax.numpy as jnp

from benchmarks.gpu import costs
from benchmarks.gpu.rounds import numbered
from benchmarks.gpu.schedule import Schedule

PROGRAM = """
%write (rows: f32[8,100], row: f32[1,100], at: s32[]) -> f32[8,100] {
  %rows = f32[8,100]{1,0} parameter(0)
  %row = f32[1,100]{1,0} parameter(1)
  %at = s32[] parameter(2)
  ROOT %written = f32[8,100]{1,0} dynamic-update-slice(%rows, %row, %at, %at)
}
%test (carry: (f32[8,100], f32[1,100], s32[])) -> pred[] {
  %carry = (f32[8,100]{1,0}, f32[1,100]{1,0}, s32[]) parameter(0)
  %at = s32[] get-tuple-element(%carry), index=2
  ROOT %goes_on = pred[] convert(%at)
}
%body (carry: (f32[8,100], f32[1,100], s32[])) -> (f32[8,100], f32[1,100], s32[]) {
  %carry = (f32[8,100]{1,0}, f32[1,100]{1,0}, s32[]) parameter(0)
  %rows = f32[8,100]{1,0} get-tuple-element(%carry), index=0
  %row = f32[1,100]{1,0} get-tuple-element(%carry), index=1
  %at = s32[] get-tuple-element(%carry), index=2
  %spare = f32[1,100]{1,0} copy(%row)
  %new = f32[8,100]{1,0} fusion(%rows, %spare, %at), kind=kLoop, calls=%write
  ROOT %next = (f32[8,100]{1,0}, f32[1,100]{1,0}, s32[]) tuple(%new, %row, %at)
}
ENTRY %main (first: (f32[8,100], f32[1,100], s32[])) -> (f32[8,100], f32[1,100], s32[]) {
  %first = (f32[8,100]{1,0}, f32[1,100]{1,0}, s32[]) parameter(0)
  ROOT %loop = (f32[8,100]{1,0}) while(%first), condition=%test, body=%body, metadata={op_name="f/site4/while"}
}
"""


def test_launches_waits_and_bytes_are_counted():
    schedule = Schedule(PROGRAM)
    loop, test, body = costs.main_loop(schedule), costs.Cost(1, 1, 5, 0), costs.Cost(2, 0, 800 + 804, 400)
    assert schedule.bytes_updated(loop) == 3200
    assert costs.of_round(schedule, loop, 0) == test + body
    assert costs.of_run(schedule, collections.Counter({(4, 0): 3})) == test * 4 + body * 3


def test_a_choice_is_charged_for_the_branch_that_it_took():
    schedule = Schedule("""
%yes (row: f32[100]) -> f32[100] {
  %row = f32[100]{0} parameter(0)
  ROOT %spare = f32[100]{0} copy(%row)
}
%no (row: f32[100]) -> f32[100] {
  ROOT %row = f32[100]{0} parameter(0)
}
ENTRY %main (flag: pred[], row: f32[100]) -> f32[100] {
  %flag = pred[] parameter(0)
  %row = f32[100]{0} parameter(1)
  ROOT %one = f32[100]{0} conditional(%flag, %row, %row), true_computation=%yes, false_computation=%no, \
metadata={op_name="f/site0/cond"}
}
""")
    launches = [costs.of_run(schedule, collections.Counter({(0, flag): 1})).launches for flag in (0, 1)]
    assert launches == [0, 1]


def test_a_batch_takes_the_rounds_of_its_slowest_member():
    count_down, starts = (
        jax.vmap(lambda n: jax.lax.while_loop(lambda n: n > 0, lambda n: n - 1, n)),
        jnp.array([2, 5]),
    )
    rounds = collections.Counter()
    (ends,) = jax.jit(numbered(jax.make_jaxpr(count_down)(starts), rounds))(starts)
    jax.effects_barrier()
    assert ends.tolist() == [0, 0] and rounds == {(0, 0): 5}
