"""The proposers of a search, and passing a turn to one of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglob.backend import Array, take, when
from jaxglob.engine.protocol import Query, Reply
from jaxglob.methods.auto.findings import Ends, Findings
from jaxglob.methods.auto.proposer import Proposer, Starts, Turn

NOBODY = -1


class Team(NamedTuple):
    """In a trace every proposer's outcome must have one shape, so the shorter ones are filled up."""

    members: tuple[Proposer, ...]
    acting: Array
    """The number of the one whose turn it is."""

    def each(self, name: str) -> np.ndarray:
        """That class attribute of every member."""
        return _attributes(tuple(map(type, self.members)), name)

    def ask(self, turn: Turn, gradient: bool) -> tuple["Team", Query]:
        task, xp = turn.task, turn.task.xp
        if xp is np:
            return self._act(lambda member: member.ask(turn), None)
        rows = max(member.rows(task, turn.width) for member in self.members if member.asks(gradient))

        def ask(member: Proposer) -> tuple[Proposer, Query]:
            member, query = member.ask(turn)
            live = xp.ones(len(query.x), bool) if query.live is None else query.live
            return member, Query(_filled(query.x, rows), xp.pad(live, (0, rows - len(live))))

        blank = Query(xp.zeros((rows, task.space.size), task.space.dtype), xp.zeros(rows, bool))
        return self._act(ask, blank, lambda member: member.asks(gradient))

    def tell(self, turn: Turn, gradient: bool, reply: Reply) -> tuple["Team", Array]:
        def tell(member: Proposer) -> tuple[Proposer, Array]:
            is_filled = turn.task.xp is not np
            return member.tell(
                turn, take(reply, slice(member.rows(turn.task, turn.width))) if is_filled else reply
            )

        return self._act(tell, np.False_, lambda member: member.asks(gradient))

    def starts(self, turn: Turn) -> tuple["Team", Starts]:
        """With a rival, and with a row of `is_thorough` for each start."""
        xp, best, places = turn.task.xp, turn.findings.best, len(turn.wanted)

        def completed(given: Starts | None) -> Starts:
            given = given or Starts(best.as_batch(), xp.zeros(1, bool))
            chosen = given.chosen & turn.wanted[: len(given.chosen)]
            starts = given._replace(
                chosen=chosen, is_thorough=chosen & given.is_thorough, rival=given.rival or best
            )
            if xp is np:
                return starts
            points, is_thorough = _filled((starts.points, starts.is_thorough), places)
            return starts._replace(
                points=points, chosen=xp.pad(chosen, (0, places - len(chosen))), is_thorough=is_thorough
            )

        def starts(member: Proposer) -> tuple[Proposer, Starts]:
            member, given = member.starts(turn)
            return member, completed(given)

        return self._act(starts, None if xp is np else completed(None))

    def taught(
        self, turn: Turn, ends: Ends, owners: Array, is_running: Array, is_news: Array
    ) -> tuple["Team", Findings]:
        """The one whose turn it was learns, and if there `is_news` all do. `owners` has a number for each lane."""
        members, findings = list(self.members), turn.findings

        def learn(number: int, findings: Findings) -> tuple[Proposer, Findings]:
            is_own = owners == number
            own = ends._replace(is_mine=is_own & ends.is_mine, running=(is_own & is_running).sum())
            return members[number].learn(turn._replace(findings=findings), own)

        for number, member in enumerate(self.members):
            if type(member).learn is not Proposer.learn:
                learnt = functools.partial(learn, number, findings)
                members[number], findings = when(
                    is_news | (self.acting == number), learnt, (member, findings)
                )
        return self._replace(members=tuple(members)), findings

    def _act(
        self, act: Callable[[Proposer], Any], blank: Any, may_act: Callable[[Proposer], bool] = lambda _: True
    ) -> tuple["Team", Any]:
        members, outcome = list(self.members), blank
        is_known = isinstance(self.acting, np.integer)
        for number in [self.acting] if is_known else [i for i, each in enumerate(members) if may_act(each)]:
            acted = functools.partial(act, members[number])
            members[number], outcome = when(self.acting == number, acted, (members[number], outcome))
        return self._replace(members=tuple(members)), outcome


@functools.cache
def _attributes(kinds: tuple[type[Proposer], ...], name: str) -> np.ndarray:
    return np.array([getattr(kind, name) for kind in kinds])


def _filled(tree: Any, rows: int) -> Any:
    """With the last row repeated, which is as harmless to the objective as that row is."""
    return jax.tree.map(
        lambda leaf: leaf[np.minimum(np.arange(rows), len(leaf) - 1)] if len(leaf) < rows else leaf, tree
    )
