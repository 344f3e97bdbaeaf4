_target_: fanci_torch.losses.Residual
energy: auto  # projected, free or auto
state: null  # a checkpoint, a .npy CI vector or an ansatz; null is the reference
