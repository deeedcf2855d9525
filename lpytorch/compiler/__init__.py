"""From a formula to a graph, its gradient and its lowered form. It knows no picture and no device."""
