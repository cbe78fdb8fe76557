//! Line plots.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

/// Told apart with any kind of colour vision.
const COLOURS: [RGBColor; 4] =
    [RGBColor(213, 94, 0), RGBColor(0, 114, 178), RGBColor(0, 158, 115), RGBColor(90, 90, 90)];

#[derive(Default)]
pub struct Plot {
    pub title: &'static str,
    pub x: &'static str,
    pub y: &'static str,
    /// Whether each x is the exponent of the power of two to show.
    pub doubling: bool,
    /// The one with the mechanism off comes first.
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

impl Plot {
    pub fn write(&self, path: &Path) -> Result<()> {
        self.draw(path).with_context(|| format!("cannot write {}", path.display()))
    }

    fn draw(&self, path: &Path) -> Result<()> {
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let (right, top) = points.fold((0.0, 0.0), |(right, top), (x, y)| (x.max(right), y.max(top)));
        let canvas = SVGBackend::new(path, (720, 360)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&canvas)
            .caption(self.title, ("sans-serif", 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(64)
            // The room above the lines is for the legend.
            .build_cartesian_2d(0.0..right, 0.0..top * if self.lines.len() > 3 { 1.6 } else { 1.4 })?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 15))
            .x_desc(self.x)
            .y_desc(self.y)
            .x_label_formatter(&|x| (if self.doubling { x.exp2() } else { *x } as f32).to_string())
            .y_label_formatter(&|y| if *y > top * 1.12 { String::new() } else { (*y as f32).to_string() })
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperLeft)
            .background_style(WHITE)
            .label_font(("sans-serif", 15))
            .draw()?;
        Ok(canvas.present()?)
    }
}
