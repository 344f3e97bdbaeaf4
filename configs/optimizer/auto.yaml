# Empty: the optimizer is chosen to suit the ansatz and the other choices.
