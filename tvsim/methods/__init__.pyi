from .diagrams import (
    agt as agt,
    online_gradient as online_gradient,
    prediction_correction as prediction_correction,
    smooth_then_solve as smooth_then_solve,
    solve_each_sample as solve_each_sample,
    tv_contract as tv_contract,
    tv_ekf as tv_ekf,
    windowed as windowed,
)
from .method import Built as Built, Method as Method
from .table import METHODS as METHODS, method_named as method_named, parse_method as parse_method
