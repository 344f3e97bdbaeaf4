# Empty: the loss is chosen to suit the ansatz and the other choices.
