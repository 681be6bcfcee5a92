//! Draws series of values over evenly spaced, named positions, as lines or as bars, in SVG.

use plotters::prelude::*;

pub(super) type DrawError = DrawingAreaErrorKind<std::io::Error>;

const SIZE: (u32, u32) = (560, 340);
const LEGEND_HEIGHT: u32 = 28;
const FONT: (&str, u32) = ("sans-serif", 15);
/// Room for this many characters of labels under the axis.
const AXIS_CHARACTERS: usize = 81;
/// With more positions, dots would hide the line.
const MAX_DOTS: usize = 40;
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Lines,
    Bars,
}

pub(super) struct Chart {
    pub shape: Shape,
    pub x_title: &'static str,
    pub y_title: &'static str,
    pub positions: Vec<String>,
    /// Each has a name, and a value for each position.
    pub series: Vec<(String, Vec<f64>)>,
}

impl Chart {
    pub fn to_svg(&self) -> Result<String, DrawError> {
        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let (legend, plot) = root.split_vertically(LEGEND_HEIGHT);
            self.draw_legend(&legend)?;
            self.draw_plot(&plot)?;
            root.present()?;
        }
        Ok(svg)
    }

    /// Above the plot, where it can hide no value.
    fn draw_legend(&self, area: &Area) -> Result<(), DrawError> {
        let mut left = 72;
        for ((name, _), colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
            area.draw(&Rectangle::new([(left, 8), (left + 12, 20)], colour.filled()))?;
            area.draw(&Text::new(name.as_str(), (left + 17, 9), FONT))?;
            left += 36 + 7 * name.len() as i32;
        }
        Ok(())
    }

    fn draw_plot(&self, area: &Area) -> Result<(), DrawError> {
        let highest = self.series.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max);
        let top = if highest > 0.0 { highest * 1.04 } else { 1.0 };
        let count = self.positions.len();
        let mut chart = (ChartBuilder::on(area).margin(6).margin_right(24).x_label_area_size(44).y_label_area_size(64))
            .build_cartesian_2d(-0.5..count as f64 - 0.5, 0.0..top)?;
        (chart.configure_mesh().disable_x_mesh().x_labels(0).y_labels(6).max_light_lines(0))
            .bold_line_style(BLACK.mix(0.1))
            .y_label_formatter(&|value| ((value * 1000.0).round() / 1000.0).to_string())
            .label_style(FONT)
            .x_desc(self.x_title)
            .y_desc(self.y_title)
            .draw()?;
        self.draw_positions(area, |position| chart.backend_coord(&(position as f64, 0.0)))?;

        let bar_width = 0.8 / self.series.len() as f64;
        for (index, ((_, values), colour)) in self.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let points = values.iter().enumerate().map(|(position, &value)| (position as f64, value));
            if self.shape == Shape::Bars {
                let left = index as f64 * bar_width - 0.4;
                let bar = |(x, y)| Rectangle::new([(x + left, y), (x + left + bar_width, 0.0)], colour.filled());
                chart.draw_series(points.map(bar))?;
            } else if count <= MAX_DOTS {
                chart.draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?;
            } else {
                chart.draw_series(LineSeries::new(points, colour))?;
            }
        }
        Ok(())
    }

    /// Plotters would label round numbers, which need not be positions.
    fn draw_positions(&self, area: &Area, pixel: impl Fn(usize) -> (i32, i32)) -> Result<(), DrawError> {
        use plotters::style::text_anchor::{HPos, Pos, VPos};
        let widest = self.positions.iter().map(String::len).max().unwrap_or(0);
        let step = (self.positions.len() * widest).div_ceil(AXIS_CHARACTERS).max(1);
        // Labels that are thinned out are many, and need space between them.
        let step = if step > 1 { step + step / 2 } else { step };
        let style = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top));
        let (_, area_top) = area.get_base_pixel();
        for (position, label) in self.positions.iter().enumerate().step_by(step) {
            let (x, y) = pixel(position);
            area.draw_text(label, &style, (x, y - area_top + 8))?;
        }
        Ok(())
    }
}

type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;
