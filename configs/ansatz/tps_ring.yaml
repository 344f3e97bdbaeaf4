defaults: [tps, _self_]

graph: ring
bond_dim: 4
