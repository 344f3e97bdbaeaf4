defaults: [torch, _self_]

algorithm: Adam
schedule: CosineAnnealingLR
