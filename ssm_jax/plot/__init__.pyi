"""The public plots. lazy-loader reads this file, and takes only relative imports."""

from .checking import autocorrelation as autocorrelation
from .checking import backtest as backtest
from .checking import predictive as predictive
from .decisions import scenarios as scenarios
from .decisions import sweep as sweep
from .decisions import trade_off as trade_off
from .efficiency import methods as methods
from .filtering import ess as ess
from .forecasts import forecast as forecast
from .forecasts import overview as overview
from .likelihood import cloning as cloning
from .partitions import partition as partition
