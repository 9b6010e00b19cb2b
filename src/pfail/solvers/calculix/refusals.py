"""Decks that CalculiX would solve without a word as something else than they say."""

from pfail.common.errors import InputError
from pfail.solvers.calculix.deck import Card, numbers
from pfail.solvers.calculix.quantities import AT_SURFACE, Quantity
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import Step, procedure
from pfail.solvers.results.model import BUCKLING, OF_NODES, STRESSES


def refuse_what_would_be_misread(name: str, every: list[Card], steps: list[Step], wanted: list[Quantity]) -> None:
    _refuse_odd_steps(name, steps)
    _refuse_dropped_initial_conditions(name, every)
    _refuse_loads_that_stay(name, steps, wanted)
    _refuse_sets_read_twice(name, [each for each in wanted if each.is_restarted and each.sets])


def _refuse_odd_steps(name: str, steps: list[Step]) -> None:
    for number, step in enumerate(steps, 1):
        value = step[0].options.get("NLGEOM", "")
        if value not in ("", "YES", "NO", "ON", "TRUE", "1"):
            raise InputError(f"In step {number} of {name}, CalculiX reads NLGEOM={value} as on. Write YES or NO.")
        if any(card.keyword == "REFINEMESH" for card in step):
            raise InputError(
                f"Step {number} of {name} has *REFINE MESH, after which its sets no longer hold the nodes that are "
                "solved. Refine the mesh once, and put that mesh in the deck."
            )


def _refuse_dropped_initial_conditions(name: str, every: list[Card]) -> None:
    for card in every:
        what = card.options.get("TYPE", "").lower()
        if card.keyword != "INITIALCONDITIONS" or what not in ("velocity", "displacement"):
            continue
        sets = Sets(name, card.deck)
        labels = {row[0] for row in card.rows() if numbers(row[2:3]) != [0]}
        nodes = {node for x in labels for node in sets.named_by("node", x)}
        if dropped := nodes & sets.expanded_nodes():
            raise InputError(
                f"In {name}, node {min(dropped)} has an initial {what}, which CalculiX drops for beams, trusses, "
                "shells and plane elements. Use solid elements there, or start the motion with a short pulse of load."
            )


def _refuse_loads_that_stay(name: str, steps: list[Step], wanted: list[Quantity]) -> None:
    """A buckling step's loads stay in force in the next step that loads the structure, where they must be whole."""
    last = max(quantity.step for quantity in wanted)
    for quantity in wanted:
        later = map(procedure, steps[quantity.step : last])
        if quantity.kind == BUCKLING and any(kind not in ("BUCKLE", "FREQUENCY") for kind in later):
            raise InputError(
                f"In {name}, the loads of the buckling step {quantity.step} stay in force in a later step "
                "that is read. Move the buckling step to the end, or put it in a deck of its own."
            )


def _refuse_sets_read_twice(name: str, restarted: list[Quantity]) -> None:
    """A restart's tables can be told apart only by the deck's own set names."""
    first_uses: dict[tuple[bool, tuple[str, ...]], Quantity] = {}
    for quantity in restarted:
        first = first_uses.setdefault((quantity.kind in OF_NODES, quantity.sets), quantity)
        if first.step != quantity.step:
            raise InputError(f"{name} is a restart, in which a set can be read in only one step. Name another set.")
        if len({STRESSES if each.kind in AT_SURFACE else each.kind for each in (first, quantity)}) > 1:
            raise InputError(f"{name} is a restart, in which a set can give only one kind of result. Name another set.")
