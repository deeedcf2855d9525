"""Walking groups of samples through a recipe with the very draws that one call for each sample would make.

Those calls draw picture by picture, and a group is walked member by member. So all is drawn first, which is possible
where no draw depends on an earlier one: as with one random crop, and any number of flips.
"""

from collections.abc import Sequence
from typing import Any

from lpytorch.plan.columns import columns_of
from lpytorch.recipe.groups import Deferred, Group
from lpytorch.recipe.quick_draws import coin
from lpytorch.recipe.run import known_step, step_for
from lpytorch.recipe.together import hand_out_coins, sizes_of, visit_together


def first_draw(members: Sequence[Any]) -> int | None:
    """The place of the first member that draws, or else their number. None if the draws cannot be made ahead."""
    steps = [step for step in map(step_for, members) if step is not None and step._takes_columns]
    places = [place for place, step in enumerate(steps) if step._draws or step._flips_coin]
    crops = [step._draws_together for step in steps if step._draws]
    # A step between two draws might change what the second one sees.
    if (
        len(steps) < len(members)
        or crops not in ([], ["any sizes"])
        or (places and places[-1] - places[0] >= len(places))
    ):
        return None
    return places[0] if places else len(members)


def _draw_in_order(runs: list[Deferred], members: Sequence[Any], per_sample: bool) -> dict[int, list[Any]]:
    """For each sample of a group, what each member draws. Any other sample is walked in its turn."""
    turns: list[tuple[int, Deferred, Any, Any]] = []
    for run in runs:
        if isinstance(run, Group):
            stand_in, sizes = run.picture.copy(), sizes_of(run, run.picture)
            turns += [(number, run, stand_in, size) for number, size in zip(run.numbers, sizes, strict=True)]
        else:
            turns.append((run.numbers[0], run, None, None))
    steps = [(known_step(member), member) for member in members]
    drawing = [
        (step._draw_once if step._draws else None, member) for step, member in steps if step._draws or step._flips_coin
    ]
    drawn: dict[int, list[Any]] = {}
    for number, run, stand_in, size in sorted(turns):
        if stand_in is None:
            for member in members:
                run.visit(member, per_sample)
            continue
        stand_in.height, stand_in.width = size
        row = drawn[number] = []
        for draw, member in drawing:
            row.append(draw(member, [stand_in]) if draw else coin(member.p))
    return drawn


def visit_in_order(runs: list[Deferred], members: Sequence[Any], first: int, per_sample: bool) -> list[Deferred]:
    """`first` is the members' `first_draw`. Give the runs that come out, which hold the same samples."""
    runs, rest = visit_together(runs, members[:first], per_sample), members[first:]
    drawn, turn = _draw_in_order(runs, rest, per_sample), 0
    walked, runs = [run for run in runs if not isinstance(run, Group)], [run for run in runs if isinstance(run, Group)]
    for member in rest:
        step = known_step(member)
        if step._flips_coin:
            hand_out_coins(runs, [drawn[number][turn] for run in runs for number in run.numbers])
        for run in runs if step._draws else ():
            each = [drawn[number][turn] for number in run.numbers]
            run.params = dict(zip(each[0], columns_of([[*params.values()] for params in each]), strict=True))
        turn += step._draws or step._flips_coin
        runs = [done for run in runs for done in run.take(member, per_sample)]
    return walked + runs
