_target_: fanci_torch.fpccsd
source: null  # a checkpoint from which AP1roG starts
init_from: null
freeze: false
