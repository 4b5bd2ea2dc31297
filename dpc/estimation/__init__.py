"""`StateEstimator`, and each way to get one."""
