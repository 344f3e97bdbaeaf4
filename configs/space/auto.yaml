# Empty: the space is chosen to suit the ansatz and the other choices.
