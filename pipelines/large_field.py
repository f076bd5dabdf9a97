"""A large field on a cluster: the script to copy and adapt. After an interruption, run it again.

    python pipelines/large_field.py SOURCE RUN.zarr CLUSTER.yaml

`cnm-dask cluster-config` lists templates for the last. SOURCE and RUN.zarr may be URLs.
"""

import logging
import sys

import cnm_dask as cnm


def main(source: str, store: str, config: str) -> None:
    log = logging.getLogger("cnm_dask")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    model = cnm.CNM(
        n_clusters=50,
        order=3,
        variables=None,  # for instance ["u", "v", "w"]
        weights=None,  # on an uneven grid: "grid", or the name of the cell volumes
        start=None,  # the time at which the start-up transient has ended
    )
    # Everything stands inside the block, because under MPI only one rank comes into it.
    with cnm.cluster(config):
        model.fit(source, store=store, scratch=None)  # staging goes beside the store by default
        model.report("report.html", overwrite=True)
        fields = model.reconstruct(model.simulate(members=2))
        print("Variance of the simulated fields:", fields.var().compute())


if __name__ == "__main__":  # worker processes import this file, and must not start a run
    main(*sys.argv[1:])
