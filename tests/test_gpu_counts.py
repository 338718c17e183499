"""The benchmark's reading of a compiled program, on one that is small enough to count by eye."""

from benchmarks.gpu.waits import Listing

PROGRAM = """
%test (at: s32[]) -> pred[] {
  %at = s32[] parameter(0)
  ROOT %goes_on = pred[] convert(%at)
}
%plain (at: s32[]) -> s32[] {
  %at = s32[] parameter(0)
  ROOT %next = s32[] negate(%at)
}
%looping (at: s32[]) -> s32[] {
  %at = s32[] parameter(0)
  ROOT %next = s32[] while(%at), condition=%test, body=%plain
}
%choosing (at: s32[]) -> s32[] {
  %at = s32[] parameter(0)
  ROOT %next = s32[] conditional(%at, %at, %at), branch_computations={%looping, %plain}
}
%thrice (at: s32[]) -> s32[] {
  %at = s32[] parameter(0)
  ROOT %next = s32[] while(%at), condition=%test, body=%choosing, backend_config={"known_trip_count":{"n":"3"}}
}
%stages (at: s32[]) -> s32[] {
  %at = s32[] parameter(0)
  %first = s32[] while(%at), condition=%test, body=%plain
  %second = s32[] while(%first), condition=%test, body=%looping
  %third = s32[] while(%second), condition=%test, body=%choosing
  ROOT %fourth = s32[] while(%third), condition=%test, body=%thrice
}
ENTRY %main (at: s32[]) -> (s32[], s32[]) {
  %at = s32[] parameter(0)
  %set_up = s32[] while(%at), condition=%test, body=%plain
  ROOT %search = (s32[], s32[]) while(%set_up), condition=%test, body=%stages
}
"""


def test_a_step_waits_at_its_own_test_and_at_each_choice_and_open_loop():
    assert Listing(PROGRAM).waits_by_stage() == [1, 2, 2, 4]
