_target_: torchbandit.models.MLP
hidden: [64, 64]  # the widths of the hidden layers
