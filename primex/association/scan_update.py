"""One scan against a set of tracks: whose each reading is, and what that does to the tracks.

A target that exists is missed with the chance m = 1 − v p, and gives the reading j with the density v p g_j.
With λ_j the density of all else that could give that reading, and ν_j the chance that no other track takes
it, the scan multiplies the odds of the track's existence by

    L = m + Σ_j v p g_j ν_j / λ_j

Each term over L is the weight of that reading, or of a miss, in the track's update. A part f of a scan has
(1 − p)^f in place of 1 − p, so that its parts together count as one whole scan.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from primex.association import existence
from primex.association.associators.associator import Associator, Pairs
from primex.association.belief_propagation import Messages, propagate
from primex.association.gating import gate
from primex.association.neighbours import Indices
from primex.association.scan import Scan, ScanStatistics
from primex.association.track_arrays import Label, TrackArrays
from primex.estimation.reading import NANOSECONDS
from primex.estimation.stacks import Array

_LARGEST_LOG = 25.0
"""Of what a track's own second readings may add to its odds. It keeps their product finite."""


class ScanUpdate:
    def __init__(
        self,
        tracks: TrackArrays,
        scan: Scan,
        associator: Associator,
        column: int,
        guesses_at: NDArray[np.bool_] | None = None,
    ) -> None:
        """`column` is the sensor's among the visibilities.

        With `guesses_at`, only those readings are used, and the tracks are taken as separate guesses that do
        not count against each other.
        """
        self.scan = scan
        self._before = tracks
        self._column = column
        self._usable = ~scan.is_outside if guesses_at is None else guesses_at
        self.gated = gate(tracks, scan, self._usable)
        t, k, densities, *_ = self.gated
        p = scan.detection
        insides, visibilities = scan.looks(tracks, column)
        unread = visibilities * (1 - p * insides) ** scan.share
        missed = 1 - visibilities + unread
        # A reading that fixes its place is believed beyond the stated field too. A bearing cannot be.
        in_view = visibilities[t] * np.maximum(insides[t], scan.is_fixed[k])
        self.was_reported = tracks.is_reported
        self._others, self._boosts = self._with_second_readings()
        ratios = in_view * densities * self._boosts[t] / self._others[k] * (p * (1 - p) ** (scan.share - 1))
        priors = existence.chances(tracks.scores)
        self._unseen = 1 - priors + priors * missed
        self._odds = ratios * (priors / self._unseen)[t]
        if guesses_at is None:
            self._messages = propagate(t, k, self._odds)
        else:
            self._messages = Messages(self._odds, np.ones(len(t)))
        terms = ratios * self._messages.freedoms
        read = np.bincount(t, terms, tracks.size)
        factors = missed + read
        self._visibilities = (unread + read) / factors
        self._scores = tracks.scores + np.log(factors)
        self._marginals = terms / factors[t]
        self._chances = self._marginals * existence.chances(self._scores)[t]
        """Of each pair, with the doubt whether its track exists."""
        self._free = 1 / (1 + np.bincount(k, self._messages.claims, len(scan.places)))
        self.unexplained = self._free * scan.strays / self._others * self._usable
        self._births = self.unexplained * scan.newness
        self._begins = np.flatnonzero(self._births > math.exp(existence.DELETED))
        as_new = np.where(scan.is_fixed, scan.newness, 1.0)
        self.weights = associator.probabilities(Pairs(t, k, self._odds / as_new[k], self._marginals))

    @property
    def deadline(self) -> float:
        """That of a track which takes a reading."""
        return self.scan.time + existence.PATIENCE * self.scan.coast * NANOSECONDS

    @cached_property
    def is_detected(self) -> NDArray[np.bool_]:
        """For each track. A confirmed one must itself be likely, or clutter would keep it for ever."""
        t = self.gated.tracks
        chances = np.where(self._before.confirmed[t], self._chances, self._marginals)
        return np.bincount(t, chances, self._before.size) > 0.5

    @cached_property
    def taken(self) -> Indices:
        """The pairs that are the likeliest of both their track and their reading, if that track was read."""
        t, k, *_ = self.gated
        of_readings = self._births.copy()
        np.maximum.at(of_readings, k, self._chances)
        of_tracks = np.zeros(self._before.size)
        np.maximum.at(of_tracks, t, self.weights)
        was_read = np.bincount(t, self.weights)[t] > 0.5
        return np.flatnonzero(was_read & (self.weights == of_tracks[t]) & (self._chances == of_readings[k]))

    def takers(self) -> Indices:
        """For each reading: the track that took it, or else the one that it began, or −1."""
        takers = np.full(len(self._births), -1)
        takers[self._begins] = self._before.size + np.arange(len(self._begins))
        takers[self.gated.readings[self.taken]] = self.gated.tracks[self.taken]
        return takers

    def updated(self) -> TrackArrays:
        """The tracks that were given."""
        tracks = self._before
        means, covariances = self._mixed()
        visibilities = tracks.visibilities.copy()
        visibilities[:, self._column] = self._visibilities
        is_later = (tracks.deadlines < self.deadline) | (tracks.deadlines == math.inf)
        is_renewed = self.is_detected & is_later & (self.deadline < math.inf)
        return tracks._replace(
            means=means,
            covariances=covariances,
            scores=self._scores,
            deadlines=np.where(is_renewed, self.deadline, tracks.deadlines),
            coasts=np.where(is_renewed, self.scan.coast, tracks.coasts),
            visibilities=visibilities,
        )

    def with_new_tracks(self, first: Label) -> TrackArrays:
        """The updated tracks, and after them those that begin. `first` would be the first reading's label."""
        updated = self.updated()
        scan = self.scan
        own = self._begins
        if not len(own):
            return updated
        covariances = scan.covariances[own]
        if not scan.sensor.is_linear:
            at = scan.motion.position
            covariances[:, at, at] += scan.bend(own)[:, None]
        labels = first + own[:, None] * (0, 0, 1)
        scores = np.log(self._births[own] / (1 - self._births[own]))
        sensors = updated.visibilities.shape[1]
        begun = TrackArrays.begun(labels, scan.means[own], covariances, scores, sensors)
        begun.visibilities[:, self._column] = 1.0
        begun.deadlines[:] = self.deadline
        begun.coasts[:] = scan.coast
        return updated.joined(begun)

    def statistics(self) -> ScanStatistics:
        t, k, *_ = self.gated
        firsts = np.bincount(k, self._chances * self.was_reported[t], len(self._free))
        extras = self._free * (1 - self.scan.strays / self._others)
        is_left = (firsts + extras < 0.5) & self._usable
        return self.scan.statistics(self.unexplained, is_left, float(firsts.sum()), float(extras.sum()))

    def log_likelihood(self) -> float:
        """The log density of the scan, given all before it. The sum over assignments is Bethe's."""
        scan = self.scan
        claims, freedoms = self._messages
        of_tracks = np.log1p(np.bincount(self.gated.tracks, self._odds * freedoms)).sum()
        assignments = of_tracks - np.log(self._free).sum() - np.log1p(claims * freedoms).sum()
        W = scan.fixes.W[self._usable]
        is_absent = (W * W).sum(axis=2) == 0
        whitening = np.linalg.slogdet(W @ W.mT + is_absent[..., None] * np.eye(W.shape[1]))[1].sum() / 2
        none_taken = np.log(self._unseen / self._boosts).sum() + np.log(self._others[self._usable]).sum()
        return float(assignments + whitening + none_taken - scan.share * scan.clutter)

    def _with_second_readings(self) -> tuple[Array, Array]:
        """λ for each reading, and for each track the factor by which its own second readings raise them all.

        A target gives a second reading only beside a first, so a detection gains that factor over a miss.
        """
        gated = self.gated
        scan = self.scan
        extras = scan.before.clutter.second_rate * gated.densities * self.was_reported[gated.tracks]
        all_extras = np.bincount(gated.readings, extras, len(scan.strays))
        without_own = scan.strays[gated.readings] + (all_extras[gated.readings] - extras)
        logs = np.bincount(gated.tracks, np.log1p(extras / without_own), self._before.size)
        return scan.strays + all_extras, np.exp(np.minimum(logs, _LARGEST_LOG))

    def _mixed(self) -> tuple[Array, Array]:
        """Each track gets the moments of its mixture: a miss, and each of its readings."""
        tracks = self._before
        gated = self.gated
        t = gated.tracks
        if not len(t):
            return tracks.means, tracks.covariances
        shifts = gated.means - tracks.means[t]
        changes = gated.covariances - tracks.covariances[t] + shifts[:, :, None] * shifts[:, None]
        shift = np.zeros(tracks.means.shape)
        np.add.at(shift, t, self.weights[:, None] * shifts)
        covariances = tracks.covariances - shift[:, :, None] * shift[:, None]
        np.add.at(covariances, t, self.weights[:, None, None] * changes)
        return tracks.means + shift, covariances
