"""`Guided`: paths that carry the linear part of `f`, and branch only on the remainder.

The mathematics is in `formula` and `motion`, over the `nonlinearity`, its `centre` and the `paths`;
`trees` and `roots` grow it in batches. The rest is tuning. That adds no bias to exact trees. With
levels it sets the size of the bias, which the run measures.
"""
