defaults: [tps, _self_]

graph: tree
bond_dim: 4
