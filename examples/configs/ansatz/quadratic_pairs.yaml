_target_: own_ansatz.QuadraticPairs
