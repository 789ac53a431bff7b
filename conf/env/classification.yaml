defaults:
  - override /policy@_global_.policy: neural_ensemble
  - override /network@_global_.network: two_layers

_target_: torchbandit.envs.classification
path: ???  # a CSV, TSV or xlsx file
target: ???  # the column of classes
ignore: []
categorical: []  # columns whose numbers are labels
# These four settle how an ambiguous file is read.
sheet: null
header_row: null
decimal: null
encoding: null
