"""The Lorenz system at rho = 28, predicted from rho = 26 and 30, and judged by a true record.

python pipelines/lorenz_control.py
"""

import cnm_dask as cnm

if __name__ == "__main__":
    cases = {rho: cnm.systems.lorenz(rho=rho) for rho in (26, 30)}
    model = cnm.CNMc(n_clusters=250, order=83, max_lag=10, component="z")
    model.fit(cases, at=28, reference=cnm.systems.lorenz(rho=28), store="control.zarr")
    model.report("control.html")
    error, neighbors = model.validation_["autocorrelation_error"], model.control_["neighbor_error"]
    print(f"Autocorrelation error {float(error):.3f}; the cases as is: {neighbors.values.round(3)}")
    print("Wrote control.zarr and control.html.")
