//! The sum of three parts: a linear model and a mixture of heats, which start from the prior, and a small hidden
//! layer, which starts silent. The first multiplies evidence; in the second, any one reason for use is enough.
//! It predicts the logarithm of how much likelier a file is to be used than the mean file.

use super::features::{self, ALL_HEATS, FEATURES, Features};
use super::random::Random;

const HIDDEN: usize = 16;

/// Each feature has a row: a weight for each hidden unit. Then come the rows of their biases and of their outputs,
/// the linear weights, the square roots of the heats' shares in the mixture, and the bias.
const HIDDEN_BIASES: usize = FEATURES * HIDDEN;
const OUTPUTS: usize = HIDDEN_BIASES + HIDDEN;
const LINEAR: usize = OUTPUTS + HIDDEN;
const SHARES: usize = LINEAR + FEATURES;
const BIAS: usize = SHARES + ALL_HEATS;
const WEIGHTS: usize = BIAS + 1;

/// The linear part and the mixture each carry half of the prior.
const HALF: f32 = 0.5;
/// A share that starts at zero could never grow.
const MIN_SHARE: f32 = 0.001;
/// Keeps the mixture's logarithm finite.
const MIN_MIXTURE: f32 = 1e-6;
/// Enough that the hidden units bend within the range of the features.
const INITIAL_SPREAD: f32 = 3.0;
/// About how far a step moves a weight.
const LEARNING_RATE: f32 = 0.001;
/// The share of a step in the weights that predict.
const SETTLING: f32 = 0.01;
/// The share of a step in the running mean of squared gradients.
const SMOOTHING: f32 = 0.01;
/// Keeps a weight with hardly any gradient from taking full steps.
const MIN_SQUARE: f32 = 1e-6;
/// About a typical one, so that the first steps are no longer than later ones.
const FIRST_SQUARE: f32 = 0.01;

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
    pub fn new(prior: Features, random: &mut Random) -> Self {
        let mut start = Box::new([0.0; WEIGHTS]);
        start[..OUTPUTS].fill_with(|| INITIAL_SPREAD * random.signed() / (FEATURES as f32).sqrt());
        add_to(&mut start[LINEAR..SHARES], &prior, HALF);
        for (root, weight) in start[SHARES..BIAS].iter_mut().zip(prior) {
            *root = (weight * features::SCALE + MIN_SHARE).sqrt();
        }
        Self { current: start.clone(), settled: start.clone(), squares: Box::new([FIRST_SQUARE; WEIGHTS]), start }
    }

    pub fn predict(&self, features: &Features) -> f32 {
        forward(&self.settled, features).prediction
    }

    /// One step of RMSProp on the logistic loss. `pull`, from 0 to 1, draws each weight back towards its start.
    pub fn train(&mut self, batch: &[&Example], pull: f32) {
        let mut gradient = [0.0; WEIGHTS];
        for example in batch {
            let Pass { prediction, hidden, parts, mixture } = forward(&self.current, &example.features);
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
            add_to(&mut gradient[SHARES..], &parts, 2.0 * error * HALF / mixture);
            gradient[BIAS] += error;
        }
        for (place, slope) in gradient.into_iter().enumerate() {
            let (weight, square) = (&mut self.current[place], &mut self.squares[place]);
            *square += SMOOTHING * (slope * slope + MIN_SQUARE - *square);
            *weight -= LEARNING_RATE * (slope / square.sqrt() + pull * (*weight - self.start[place]));
            self.settled[place] += SETTLING * (*weight - self.settled[place]);
        }
    }
}

/// A prediction, and what its gradient needs.
struct Pass {
    prediction: f32,
    hidden: [f32; HIDDEN],
    parts: [f32; ALL_HEATS],
    mixture: f32,
}

fn forward(weights: &Weights, features: &Features) -> Pass {
    let mut hidden: [f32; HIDDEN] = std::array::from_fn(|unit| weights[HIDDEN_BIASES + unit]);
    for (row, &feature) in weights[..HIDDEN_BIASES].as_chunks().0.iter().zip(features) {
        add_scaled(&mut hidden, row, feature);
    }
    let hidden = hidden.map(|sum| sum.max(0.0));
    let parts: [f32; ALL_HEATS] = std::array::from_fn(|heat| weights[SHARES + heat] * features::level(features[heat]));
    let mixture = dot(&weights[SHARES..], &parts) + MIN_MIXTURE;
    let prediction =
        HALF * mixture.ln() + weights[BIAS] + dot(&weights[OUTPUTS..], &hidden) + dot(&weights[LINEAR..], features);
    Pass { prediction, hidden, parts, mixture }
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
