"""CUTEst problems from S2MPJ (S. Gratton and Ph. L. Toint, BSD-3-Clause), built from the optiprofiler package."""
