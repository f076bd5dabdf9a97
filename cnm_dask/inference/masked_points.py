"""Project snapshots that lack a few of the model's points, as those with another coastline do.

The amounts a of the basis fields are fitted by least squares on the points that are there. With
the fields' inner products G over all points, and H and b over the points that are there,

    H a = b ,

and G a are the inner products of the snapshot as the basis completes it. A combination of fields
that lies almost wholly on the missing points cannot be fitted. It takes the value that is likeliest
by the record's energies, which is that of the least sum of a_i^2 / energy_i.
"""

from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Self

import dask
import numpy as np
import xarray as xr

from cnm_dask.data.notices import logger
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.inference.basis import ROUNDING, in_blocks
from cnm_dask.pod.projection import InnerProducts, as_chunked, gram_matrix
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.store.run import Run

log = logger(__name__)

# Beyond this share of a variable's points, the snapshots show another domain than the record.
_MOST_MISSING_POINTS = 0.1
# A few points may carry much of the variance. Beyond this share, too much would be a guess.
_MOST_MISSING_VARIANCE = 0.3
# Fitting a combination with a smaller share on the points that are there would magnify noise more
# than tenfold.
_LEAST_SEEN_SHARE = 0.01


@dataclass(frozen=True)
class MaskedPoints:
    """The model's points at which new snapshots have no values."""

    run: Run
    masks: dict[str, np.ndarray]  # for each variable

    @classmethod
    def of(cls, run: Run, snapshots: Snapshots) -> Self:
        """It takes a pass. A model that has dropped its points with gaps does so here too."""
        drops_gaps = run.settings["missing"] == "drop-points"
        lazy = {}
        for field in snapshots.fields:
            are_missing = [np.isnan(in_blocks(part, field, snapshots)) for part in field.parts]
            if drops_gaps:
                is_masked = reduce(or_, (missing.any(axis=0) for missing in are_missing))
            else:
                is_masked = reduce(and_, (missing.all(axis=0) for missing in are_missing))
            is_used = ~np.isnan(as_chunked(run.mean[field.name].variable))
            lazy[field.name] = (is_masked & is_used, is_used.sum())
        (results,) = dask.compute(lazy, scheduler=collection_scheduler())
        for name, (mask, n_used) in results.items():
            if mask.sum() > _MOST_MISSING_POINTS * n_used:
                raise InputError(
                    f"{name!r} is NaN at {mask.sum()} of the {n_used} points that the model uses, "
                    f"and at most {_MOST_MISSING_POINTS:.0%} may be. Fill them, or fit the model "
                    "with those points masked."
                )
        return cls(run, {name: mask for name, (mask, _) in results.items()})

    @property
    def count(self) -> int:
        return sum(int(mask.sum()) for mask in self.masks.values())

    def hidden_in(self, fields: xr.Dataset) -> xr.Dataset:
        """Lazily, with NaN at these points."""
        import dask.array as da

        hidden = {}
        for name, mask in self.masks.items():
            field = fields[name].variable
            hidden[name] = (field.dims, da.where(mask, np.nan, as_chunked(field)))
        return xr.Dataset(hidden)

    def completed(self, seen: InnerProducts, basis: xr.Dataset, basis_dim: str) -> InnerProducts:
        """From the inner products over the points that are there."""
        metric = self.run.weights or None
        gram = gram_matrix(basis, metric, basis_dim)
        seen_gram = gram_matrix(self.hidden_in(basis), metric, basis_dim)
        energy = np.ones(len(gram))
        if basis_dim == "mode":
            energy = self.run.pod["energy"].values[: len(gram)]
        self._judge(1 - energy @ np.diag(seen_gram) / (energy @ np.diag(gram)))

        amounts = seen.with_basis @ _solver(gram, seen_gram, energy).T
        added_norms = np.einsum("ij,ij->i", amounts @ (gram - seen_gram), amounts)
        return InnerProducts(amounts @ gram, seen.squared_norms + added_norms, has_gaps=True)

    def _judge(self, variance_share: float) -> None:
        if variance_share > _MOST_MISSING_VARIANCE:
            raise InputError(
                f"These snapshots are NaN at {self.count} point(s) that hold {variance_share:.0%} "
                f"of the model's variance, and at most {_MOST_MISSING_VARIANCE:.0%} may be "
                "missing. Fill them, or fit the model with those points masked."
            )
        log.warning(
            "These snapshots are NaN at %d point(s) that the model uses, so they are fitted by "
            "least squares on the others.",
            self.count,
        )


def _solver(gram: np.ndarray, seen_gram: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The matrix that turns b into a."""
    sizes, axes = np.linalg.eigh(gram)
    is_independent = sizes > ROUNDING * sizes.max()
    orthonormal = axes[:, is_independent] / np.sqrt(sizes[is_independent])
    seen_shares, rotation = np.linalg.eigh(orthonormal.T @ seen_gram @ orthonormal)
    combinations = orthonormal @ rotation
    is_seen = seen_shares > _LEAST_SEEN_SHARE
    solver = (combinations[:, is_seen] / seen_shares[is_seen]) @ combinations[:, is_seen].T
    unseen = combinations[:, ~is_seen]
    spread = np.sqrt(energy.clip(min=ROUNDING * energy.max()))[:, None]
    return solver - unseen @ np.linalg.pinv(unseen / spread) @ (solver / spread)
