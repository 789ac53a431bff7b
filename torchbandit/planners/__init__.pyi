from .arm_network import ArmNetwork as ArmNetwork
from .soft_blae import FeatureNetwork as FeatureNetwork
from .soft_blae import RelaxedSoftBLAE as RelaxedSoftBLAE
