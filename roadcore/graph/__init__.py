"""Lines as graphs: points along them, their junctions, and which lie on which."""
