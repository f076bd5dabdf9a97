"""Draws the README's picture from the demo's run. After `make demo`: python docs/picture.py"""

import matplotlib.pyplot as plt

import cnm_dask as cnm

model = cnm.CNM.load("cnm-demo/run.zarr")
figure, (field, graph, curves) = plt.subplots(
    1, 3, figsize=(13, 3.6), width_ratios=(1, 1, 1.4), layout="constrained"
)
cnm.plots.centroid_field(model, field, cluster=0, variable="u")
cnm.plots.network_graph(model, graph).set_title("centroids and transitions", fontsize="medium")
cnm.plots.autocorrelation(model, curves)
figure.savefig("docs/demo.png", dpi=90, metadata={"Software": None})
