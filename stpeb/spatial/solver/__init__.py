"""The mode-space solver: modes, EM, the windows' posterior and the joint solution, as Dask tasks."""
