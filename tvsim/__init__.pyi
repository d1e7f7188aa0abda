"""The public names. Each is imported on first use."""

from .analysis import (
    CertifiedRun as CertifiedRun,
    ExpectedError as ExpectedError,
    Linearization as Linearization,
    certify_run as certify_run,
    design_gain as design_gain,
    estimate_error_bounds as estimate_error_bounds,
    expected_error as expected_error,
    linearize as linearize,
    loop_transfer as loop_transfer,
)
from .blocks import (
    Average as Average,
    Block as Block,
    ChangeRate as ChangeRate,
    Correction as Correction,
    Diagram as Diagram,
    Extrapolation as Extrapolation,
    Forecast as Forecast,
    History as History,
    KalmanGain as KalmanGain,
    Prediction as Prediction,
    ScheduledGain as ScheduledGain,
    StaticGain as StaticGain,
    TaylorPrediction as TaylorPrediction,
    WindowedPrediction as WindowedPrediction,
    as_predictor as as_predictor,
    interconnect as interconnect,
)
from .blocks.forecasters import (
    DampedTrend as DampedTrend,
    Forecaster as Forecaster,
    GradientSample as GradientSample,
    Level as Level,
    Mixture as Mixture,
    OutsideForecaster as OutsideForecaster,
    PeriodicKernel as PeriodicKernel,
    SeasonalProfile as SeasonalProfile,
)
from .data import read_series as read_series, write_series as write_series
from .design import (
    Contraction as Contraction,
    Design as Design,
    ErrorBounds as ErrorBounds,
    GainDesign as GainDesign,
    NoiseShapes as NoiseShapes,
    ScalarGain as ScalarGain,
    Schedule as Schedule,
    best_scalar_gain as best_scalar_gain,
    bound_for_rho as bound_for_rho,
    certify_gain as certify_gain,
    contraction_factors as contraction_factors,
    data_shapes as data_shapes,
    design_lpv_gain as design_lpv_gain,
    design_static_gain as design_static_gain,
    error_bounds as error_bounds,
    gradient_error_bounds as gradient_error_bounds,
    load_design as load_design,
    noiseless_error_bounds as noiseless_error_bounds,
    residual_shapes as residual_shapes,
    scalar_gain_bound as scalar_gain_bound,
    worst_case_shapes as worst_case_shapes,
)
from .engine import Stepper as Stepper, simulate as simulate
from .errors import (
    CertificateError as CertificateError,
    DivergenceError as DivergenceError,
    InputError as InputError,
)
from .export import export_c as export_c
from .feedback import (
    RadialFeeder as RadialFeeder,
    feedback_controller as feedback_controller,
    feedback_loop as feedback_loop,
    safety_filter as safety_filter,
)
from .mean_square import (
    Certificate as Certificate,
    FilterDesign as FilterDesign,
    certify as certify,
    design_filter as design_filter,
    load_certificate as load_certificate,
)
from .methods import (
    agt as agt,
    online_gradient as online_gradient,
    prediction_correction as prediction_correction,
    smooth_then_solve as smooth_then_solve,
    solve_each_sample as solve_each_sample,
    tv_contract as tv_contract,
    tv_ekf as tv_ekf,
    windowed as windowed,
)
from .predictive import mpc as mpc
from .problems import (
    L1 as L1,
    Ball as Ball,
    Box as Box,
    CustomRegularizer as CustomRegularizer,
    GroupL2 as GroupL2,
    Halfspace as Halfspace,
    L1Box as L1Box,
    LinearEqualities as LinearEqualities,
    Problem as Problem,
    Regularizer as Regularizer,
    Simplex as Simplex,
    build_model as build_model,
    from_cvxpy as from_cvxpy,
    load_model as load_model,
)
from .reports import (
    format_table as format_table,
    plot_bound_vs_chi as plot_bound_vs_chi,
    plot_bound_vs_rho as plot_bound_vs_rho,
    plot_comparison as plot_comparison,
    plot_decisions as plot_decisions,
    plot_diagram as plot_diagram,
    plot_error as plot_error,
    plot_frequency_response as plot_frequency_response,
    plot_gain as plot_gain,
    plot_poles as plot_poles,
    plot_prices as plot_prices,
    plot_response as plot_response,
    plot_schedule as plot_schedule,
    plot_slack as plot_slack,
    write_report as write_report,
    write_table as write_table,
)
from .studies import open_study as open_study, run_study as run_study, summarize as summarize
from .tuning import (
    InnovationReport as InnovationReport,
    LiveTracker as LiveTracker,
    TrackResult as TrackResult,
    TunedFilter as TunedFilter,
    find_periods as find_periods,
    fit_forecaster as fit_forecaster,
    innovation_report as innovation_report,
    load_filter as load_filter,
    track as track,
    tune as tune,
)

__version__: str
