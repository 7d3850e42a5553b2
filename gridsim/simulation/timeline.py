"""From a log of events to steps in which nothing changes."""

import numpy as np

from gridsim.core.arrays import Bools, Floats, Ints
from gridsim.operation.steps import WORKING, Failures, Steps
from gridsim.simulation.stage import REFILLED, USUAL, Event


class Timeline:
    """The state of every part at any instant. State 0 of the network has no failures."""

    def __init__(self, events: list[Event], feeders: int, is_switched: Bools) -> None:
        self.sites = len(is_switched)
        switched = {feeders + site for site in np.flatnonzero(is_switched).tolist()}
        numbers: dict[Failures, int] = {frozenset(): 0}
        failed: dict[int, int] = {}
        changes_h, states = [-np.inf], [0]
        by_site: dict[int, list[tuple[float, ...]]] = {}
        self.refills_h: dict[int, list[float]] = {}
        for time_h, part, label, condition, setting in events:
            if part >= feeders:
                history = by_site.setdefault(part - feeders, [(-np.inf, WORKING, *USUAL)])
                history.append((time_h, condition, *setting))
                if label is REFILLED:
                    self.refills_h.setdefault(part - feeders, []).append(time_h)
            if part < feeders or part in switched:
                if condition == WORKING:
                    failed.pop(part, None)
                else:
                    failed[part] = condition
                changes_h.append(time_h)
                states.append(numbers.setdefault(frozenset(failed.items()), len(numbers)))
        self.failures, self.changes_h, self.states = (
            list(numbers),
            np.array(changes_h),
            np.array(states),
        )
        self.by_site = {site: np.array(history).T.copy() for site, history in by_site.items()}
        self.has_states = any(
            (history[[2, 4, 5]] != 1).any() or not np.isnan(history[3]).all()
            for history in self.by_site.values()
        )
        self.times_h = np.unique(
            np.concatenate([changes_h, *(h[0] for h in self.by_site.values())])
        )

    def steps(self, ticks_h: Floats) -> Steps:
        """Split the time from the first tick to the last at every tick and every event."""
        first, last = np.searchsorted(self.times_h, ticks_h[[0, -1]])
        edges_h = np.sort(np.append(ticks_h, self.times_h[first:last]), kind="stable")
        edges_h = edges_h[np.append(True, edges_h[1:] > edges_h[:-1])]
        start_h = edges_h[:-1]
        up = np.ones((self.sites, len(start_h)), bool)
        settings = np.tile(np.reshape(USUAL, (-1, 1, 1)), up.shape) if self.has_states else None
        for site, history in self.by_site.items():
            latest = _latest(history[0], start_h)
            up[site] = history[1].take(latest) == WORKING
            if settings is not None:
                settings[:, site] = history[2:].take(latest, axis=1)
        scale, power_kw, energy_scale, share = (
            [None] * 4 if settings is None else settings.transpose(0, 2, 1)
        )
        refilled = np.zeros(up.shape, bool)
        for site, times_h in self.refills_h.items():
            refilled[site] = np.isin(start_h, times_h)
        return Steps(
            start_h=start_h,
            duration_h=np.diff(edges_h),
            tick=_latest(ticks_h, start_h),
            state=self.states[_latest(self.changes_h, start_h)],
            failures=self.failures,
            site_up=up.T,
            site_scale=scale,
            site_power_kw=power_kw,
            site_energy_scale=energy_scale,
            site_working_share=share,
            site_refilled=refilled.T if self.refills_h else None,
        )


def _latest(changes_h: Floats, instants_h: Floats) -> Ints:
    """The last change at or before each instant. Both are sorted, and changes are usually few."""
    first, last = changes_h.searchsorted(instants_h[[0, -1]], "right")
    counts = np.bincount(instants_h.searchsorted(changes_h[first:last]), minlength=len(instants_h))
    return first - 1 + counts.cumsum()
