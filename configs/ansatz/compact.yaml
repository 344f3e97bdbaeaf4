# A backflow determinant with under 2,000 parameters for C2 in STO-3G.
defaults: [backflow, _self_]

hidden: [6]
