"""What a point is, whoever found it: scales, the KKT test and the verdicts."""
