"""POD coefficients go in. A label for each snapshot and the centroids come out."""
