"""Points in space: sites, trees, neighbour counts and moments. Arrays in, arrays out."""
