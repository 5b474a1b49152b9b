"""When a solve may stop: KKT residuals, gaps and the decrement."""
