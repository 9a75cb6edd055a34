// The theta-logistic of reference_models/theta_logistic_process.py, with a flat first state.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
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
