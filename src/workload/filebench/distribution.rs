//! A number that is drawn afresh at each use.

use std::sync::Arc;

use fastrand::Rng;

use crate::workload::random::{exponential, gamma, normal};

#[derive(Debug, Clone)]
pub enum Law {
    Fixed(u64),
    Uniform {
        low: f64,
        high: f64,
    },
    Gamma {
        mean: f64,
        shape: f64,
    },
    Normal {
        mean: f64,
        sigma: f64,
    },
    /// The mean and the standard deviation are those of the logarithm.
    LogNormal {
        mean: f64,
        sigma: f64,
    },
    Weibull {
        shape: f64,
        scale: f64,
    },
    Triangular {
        low: f64,
        mode: f64,
        high: f64,
    },
    /// Rows of a weight, a low end and a high end.
    Table(Arc<[[f64; 3]]>),
}

#[derive(Debug, Clone)]
pub struct Distribution {
    pub law: Law,
    /// Added to each draw.
    pub shift: f64,
    pub least: f64,
    pub most: f64,
    /// Draws are rounded to a multiple of this. With zero, a size is rounded up to whole bytes.
    pub step: f64,
}

impl Distribution {
    pub fn of(law: Law) -> Self {
        Self { law, shift: 0.0, least: 0.0, most: f64::MAX, step: 0.0 }
    }

    pub fn fixed(value: u64) -> Self {
        Self::of(Law::Fixed(value))
    }

    pub fn gamma(mean: u64, shape: f64) -> Self {
        Self::of(Law::Gamma { mean: mean as f64, shape })
    }

    #[inline]
    pub fn draw(&self, random: &mut Rng) -> u64 {
        match self.law {
            Law::Fixed(value) => value,
            _ => self.draw_real(random).ceil() as u64,
        }
    }

    /// Filebench drops the fraction, which tells in a small count.
    pub fn draw_count(&self, random: &mut Rng) -> u64 {
        match self.law {
            Law::Fixed(value) => value,
            _ => self.draw_real(random) as u64,
        }
    }

    pub fn draw_real(&self, random: &mut Rng) -> f64 {
        let drawn = match &self.law {
            Law::Fixed(value) => *value as f64,
            Law::Uniform { low, high } => low + random.f64() * (high - low),
            Law::Gamma { mean, shape } => mean * gamma(random, *shape),
            Law::Normal { mean, sigma } => mean + sigma * normal(random),
            Law::LogNormal { mean, sigma } => (mean + sigma * normal(random)).exp(),
            Law::Weibull { shape, scale } => scale * exponential(random).powf(1.0 / shape),
            Law::Triangular { low, mode, high } => match random.f64() * (high - low) {
                at if at < mode - low => low + (at * (mode - low)).sqrt(),
                at => high - ((high - low - at) * (high - mode)).sqrt(),
            },
            Law::Table(rows) => {
                let mut left = random.f64() * rows.iter().map(|row| row[0]).sum::<f64>();
                let row = rows.iter().find(|row| {
                    left -= row[0];
                    left < 0.0
                });
                row.map_or(0.0, |[_, low, high]| low + random.f64() * (high - low))
            }
        };
        let value = self.shift + drawn;
        let rounded = if self.step > 0.0 { (value / self.step).round() * self.step } else { value };
        rounded.min(self.most).max(self.least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_law_has_the_mean_and_variance_of_its_definition() {
        let laws = [
            (Law::Uniform { low: 2.0, high: 8.0 }, 5.0, 3.0),
            (Law::Gamma { mean: 6.0, shape: 0.5 }, 6.0, 72.0),
            (Law::Gamma { mean: 6.0, shape: 4.0 }, 6.0, 9.0),
            (Law::Normal { mean: 50.0, sigma: 3.0 }, 50.0, 9.0),
            (Law::LogNormal { mean: 0.0, sigma: 0.5 }, 1.133, 0.3647),
            (Law::Weibull { shape: 2.0, scale: 1.0 }, 0.8862, 0.2146),
            (Law::Triangular { low: 0.0, mode: 3.0, high: 12.0 }, 5.0, 6.5),
            (Law::Table([[75.0, 1.0, 1.0], [25.0, 5.0, 5.0]].into()), 2.0, 3.0),
        ];
        for (law, mean, variance) in laws {
            let (distribution, mut random) = (Distribution::of(law), Rng::with_seed(1));
            let draws = Vec::from_iter((0..100_000).map(|_| distribution.draw_real(&mut random)));
            let found_mean = draws.iter().sum::<f64>() / 1e5;
            let found_variance =
                draws.iter().map(|it| (it - found_mean).powi(2)).sum::<f64>() / 1e5;
            assert!((found_mean / mean - 1.0).abs() < 0.02, "{distribution:?}: {found_mean}");
            assert!(
                (found_variance / variance - 1.0).abs() < 0.05,
                "{distribution:?}: {found_variance}"
            );
        }
    }
}
