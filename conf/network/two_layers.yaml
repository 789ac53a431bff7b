_target_: torchbandit.models.MLP
hidden: [48, 48]  # the widths of the hidden layers
