_target_: fanci_torch.losses.Overlap
target: fci  # fci, a checkpoint, a .npy CI vector or an ansatz
