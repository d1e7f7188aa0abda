from .simulation import simulate as simulate
from .stepper import Stepper as Stepper
