// The models of laplace.py for TMB. They share a file, as each file takes a minute to compile.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);

  // As in reference_models/theta_logistic_process.py, but with a flat first state.
  if (model == "theta_logistic") {
    DATA_VECTOR(y);
    PARAMETER(log_r0);
    PARAMETER(log_theta);
    PARAMETER(log_k);
    PARAMETER(log_q);
    PARAMETER(log_r);
    PARAMETER_VECTOR(x);

    const int steps = x.size() - 1;
    vector<Type> before = x.head(steps), after = x.tail(steps);
    vector<Type> crowding = exp(vector<Type>(exp(log_theta) * (before - log_k)));
    vector<Type> expected = before + exp(log_r0) * (Type(1) - crowding);
    Type process = dnorm(after, expected, exp(log_q / Type(2)), true).sum();
    return -process - dnorm(y, x, exp(log_r / Type(2)), true).sum();
  }

  // As in reference_models/volatilities.py, on the same unconstrained scales.
  DATA_MATRIX(y);
  PARAMETER_VECTOR(logit_phi);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(mu);
  PARAMETER_VECTOR(atanh_partial);
  PARAMETER_MATRIX(x);

  const int days = y.rows(), size = y.cols();
  matrix<Type> root(size, size);
  root.setZero();
  for (int i = 0, next = 0; i < size; i++) {
    Type left = 1;
    for (int j = 0; j < i; j++) {
      root(i, j) = tanh(atanh_partial(next++)) * sqrt(left);
      left -= root(i, j) * root(i, j);
    }
    root(i, i) = sqrt(left);
  }
  // The correlation matrix is factored once, and each day's returns are standardised.
  density::MVNORM_t<Type> standardised(matrix<Type>(root * root.transpose()));

  Type cost = 0;
  for (int j = 0; j < size; j++) {
    Type phi = invlogit(logit_phi(j)), sigma = exp(log_sigma(j));
    vector<Type> own = x.col(j), before = own.head(days - 1), after = own.tail(days - 1);
    cost -= dnorm(own(0), Type(0), sigma / sqrt(Type(1) - phi * phi), true);
    cost -= dnorm(after, vector<Type>(phi * before), sigma, true).sum();
  }
  for (int day = 0; day < days; day++) {
    vector<Type> returns = y.row(day), state = x.row(day);
    vector<Type> log_sd = (mu + state) / Type(2);
    cost += standardised(vector<Type>(returns * exp(-log_sd))) + log_sd.sum();
  }
  return cost;
}
