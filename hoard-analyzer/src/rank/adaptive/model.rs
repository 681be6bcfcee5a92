//! A linear model that starts from the prior, plus one small hidden layer that starts silent.
//! It predicts the logarithm of how much likelier a file is to be used than the mean file.

use super::features::{FEATURES, Features};
use super::random::Random;

const HIDDEN: usize = 16;

/// Each feature has a row: a weight for each hidden unit. Then come the rows of their biases and of their outputs,
/// the linear weights and the bias.
const HIDDEN_BIASES: usize = FEATURES * HIDDEN;
const OUTPUTS: usize = HIDDEN_BIASES + HIDDEN;
const LINEAR: usize = OUTPUTS + HIDDEN;
const BIAS: usize = LINEAR + FEATURES;
const WEIGHTS: usize = BIAS + 1;

/// About how far a step moves a weight.
const LEARNING_RATE: f32 = 0.002;
/// Pulls each weight back towards its start, so that a few days of evidence cannot undo the prior.
const PULL: f32 = 0.1;
/// The share of a step in the running mean of squared gradients, and in the weights that predict.
const SMOOTHING: f32 = 0.01;
/// Keeps a weight with hardly any gradient from taking full steps.
const MIN_SQUARE: f32 = 1e-6;

type Weights = [f32; WEIGHTS];

pub(super) struct Example {
    pub features: Features,
    /// Added to the prediction, to make up for how the examples were drawn.
    pub offset: f32,
    pub was_used: bool,
}

pub(super) struct Model {
    start: Box<Weights>,
    current: Box<Weights>,
    /// A running mean of `current`, which is steadier.
    settled: Box<Weights>,
    squares: Box<Weights>,
}

impl Model {
    pub fn new(prior: Features) -> Self {
        let mut random = Random::default();
        let mut start = Box::new([0.0; WEIGHTS]);
        start[..OUTPUTS].fill_with(|| random.signed() / (FEATURES as f32).sqrt());
        start[LINEAR..BIAS].copy_from_slice(&prior);
        Self { current: start.clone(), settled: start.clone(), squares: Box::new([0.01; WEIGHTS]), start }
    }

    pub fn predict(&self, features: &Features) -> f32 {
        forward(&self.settled, features).0
    }

    /// One step of RMSProp on the logistic loss.
    pub fn train(&mut self, batch: &[&Example]) {
        let mut gradient = [0.0; WEIGHTS];
        for example in batch {
            let (prediction, hidden) = forward(&self.current, &example.features);
            let chance = 1.0 / (1.0 + (-prediction - example.offset).exp());
            let error = (chance - f32::from(example.was_used)) / batch.len() as f32;
            let blame: [f32; HIDDEN] =
                std::array::from_fn(|unit| if hidden[unit] > 0.0 { error * self.current[OUTPUTS + unit] } else { 0.0 });
            for (row, &feature) in gradient[..HIDDEN_BIASES].as_chunks_mut().0.iter_mut().zip(&example.features) {
                add_scaled(row, &blame, feature);
            }
            add_to(&mut gradient[HIDDEN_BIASES..], &blame, 1.0);
            add_to(&mut gradient[OUTPUTS..], &hidden, error);
            add_to(&mut gradient[LINEAR..], &example.features, error);
            gradient[BIAS] += error;
        }
        let (rate, pull) = (LEARNING_RATE, PULL);
        for (place, slope) in gradient.into_iter().enumerate() {
            let (weight, square) = (&mut self.current[place], &mut self.squares[place]);
            *square += SMOOTHING * (slope * slope + MIN_SQUARE - *square);
            *weight -= rate * (slope / square.sqrt() + pull * (*weight - self.start[place]));
            self.settled[place] += SMOOTHING * (*weight - self.settled[place]);
        }
    }
}

fn forward(weights: &Weights, features: &Features) -> (f32, [f32; HIDDEN]) {
    let mut hidden: [f32; HIDDEN] = std::array::from_fn(|unit| weights[HIDDEN_BIASES + unit]);
    for (row, &feature) in weights[..HIDDEN_BIASES].as_chunks().0.iter().zip(features) {
        add_scaled(&mut hidden, row, feature);
    }
    let hidden = hidden.map(|sum| sum.max(0.0));
    (weights[BIAS] + dot(&weights[OUTPUTS..], &hidden) + dot(&weights[LINEAR..], features), hidden)
}

/// With the length known, the compiler uses vector instructions.
fn add_scaled(sums: &mut [f32; HIDDEN], values: &[f32; HIDDEN], scale: f32) {
    *sums = std::array::from_fn(|unit| sums[unit] + scale * values[unit]);
}

fn add_to(sums: &mut [f32], values: &[f32], scale: f32) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += scale * value);
}

fn dot(weights: &[f32], values: &[f32]) -> f32 {
    weights.iter().zip(values).map(|(weight, value)| weight * value).sum()
}
