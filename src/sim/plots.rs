//! Line charts as SVG files.

use anyhow::Result;
use plotters::prelude::*;
use std::path::Path;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

const HEIGHT: u32 = 480;
const LEGEND_HEIGHT: u32 = 30;

/// The legend stands under the chart. A line with an empty name stays out of it.
pub fn line_chart(
    path: &Path,
    title: &str,
    axes: (&str, &str),
    lines: &[(String, Vec<(f64, f64)>)],
) -> Result<()> {
    let points = || lines.iter().flat_map(|(_, points)| points);
    let (left, right) = points()
        .fold((f64::INFINITY, 0.0_f64), |(low, high), point| (low.min(point.0), high.max(point.0)));
    let top = points().map(|point| point.1).fold(1e-9, f64::max) * 1.05;
    let area = SVGBackend::new(path, (900, HEIGHT)).into_drawing_area();
    area.fill(&WHITE)?;
    let (plot, legend) = area.split_vertically(HEIGHT - LEGEND_HEIGHT);
    let mut chart = ChartBuilder::on(&plot)
        .caption(title, ("sans-serif", 20))
        .margin(15)
        .x_label_area_size(45)
        .y_label_area_size(65)
        .build_cartesian_2d(left.min(right)..right + 1e-9, 0.0..top)?;
    chart
        .configure_mesh()
        .x_desc(axes.0)
        .y_desc(axes.1)
        .label_style(("sans-serif", 15))
        .max_light_lines(0)
        .draw()?;
    for (((name, points), colour), x) in
        lines.iter().zip(COLOURS.into_iter().cycle()).zip((80..).step_by(220))
    {
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        if !name.is_empty() {
            legend.draw(&PathElement::new([(x, 12), (x + 24, 12)], colour.stroke_width(2)))?;
            legend.draw(&Text::new(name.as_str(), (x + 30, 5), ("sans-serif", 17)))?;
        }
    }
    Ok(area.present()?)
}
