_target_: fanci_torch.spaces.Sampled
n_samples: 1024
n_chains: 256
sweep: null  # moves between samples; null is one for each electron
final_batches: 16
