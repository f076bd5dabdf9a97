"""The paper's order-L network: its table, walks on it, and flights between centroids."""
