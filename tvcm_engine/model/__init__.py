"""From a study to a point estimate: bases, cross-products and smoothing."""
