_target_: own_loss.Folded
target: ???
