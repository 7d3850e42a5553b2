"""Transformers as feeders, for both importers."""

import attrs

from gridsim.io.importers.draft import Draft, Row


@attrs.frozen
class Winding:
    """A winding's node, and the line voltage that it is wound and tapped for."""

    node: str
    voltage_kv: float


def transformer_row(
    draft: Draft, name: str, start: Winding, end: Winding, impedance_pu: complex, base_kva: float
) -> Row:
    """An ideal transformer at ``start``, then an impedance that is per unit of ``end``'s rating."""
    start_kv, end_kv = (draft.nodes[each.node]["voltage_kv"] for each in (start, end))
    impedance_ohm = impedance_pu * (end.voltage_kv / end_kv) ** 2 * start_kv**2 / (base_kva / 1000)
    return {
        "kind": "transformer",
        "name": name,
        "from_node": start.node,
        "to_node": end.node,
        "resistance_ohm": impedance_ohm.real,
        "reactance_ohm": impedance_ohm.imag,
        "tap_ratio": (start.voltage_kv / start_kv) / (end.voltage_kv / end_kv),
    }


def star_legs(first_second: complex, second_third: complex, first_third: complex) -> list[complex]:
    """The three legs of the star that has these impedances between pairs of windings."""
    half = (first_second + second_third + first_third) / 2
    return [half - second_third, half - first_third, half - first_second]
