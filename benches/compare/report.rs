//! Medians, tables and plots.

use anyhow::Result;
use plotters::prelude::*;
use std::path::Path;

const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(240, 190, 120),
    RGBColor(213, 94, 0),
    RGBColor(150, 210, 190),
    RGBColor(0, 135, 100),
];

pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get((values.len().saturating_sub(1) as f64 * share).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

/// Rows of figures. A row that is added several times shows the medians.
pub struct Table<const N: usize> {
    header: [&'static str; N],
    rows: Vec<(String, Vec<[f64; N]>)>,
}

impl<const N: usize> Table<N> {
    pub fn new(header: [&'static str; N]) -> Self {
        Self { header, rows: Vec::new() }
    }

    pub fn add(&mut self, name: &str, figures: [f64; N]) {
        eprintln!("{name}: {figures:.2?}");
        match self.rows.iter_mut().find(|row| row.0 == name) {
            Some(row) => row.1.push(figures),
            None => self.rows.push((name.into(), vec![figures])),
        }
    }

    pub fn median(&self, name: &str, column: usize) -> f64 {
        let runs = self.rows.iter().filter(|row| row.0 == name).flat_map(|row| &row.1);
        quantile(runs.map(|figures| figures[column]).collect(), 0.5)
    }

    /// Prints it as Markdown, and saves that.
    pub fn publish(&self, path: &Path) -> Result<()> {
        let mut text = format!("| | {} |\n|---|{}\n", self.header.join(" | "), "--:|".repeat(N));
        for (name, _) in &self.rows {
            let cell = |column: usize| match self.median(name, column) {
                figure if figure.is_nan() => String::new(),
                figure if figure >= 20.0 || figure.fract() == 0.0 => format!("{figure:.0}"),
                figure => format!("{figure:.2}"),
            };
            text += &format!("| {name} | {} |\n", (0..N).map(cell).collect::<Vec<_>>().join(" | "));
        }
        println!("\n{text}");
        Ok(std::fs::write(path, text)?)
    }
}

/// Panels side by side, each with a bar for every series in every group. `value` gets the indices
/// of a panel, a group and a series.
pub fn bar_panels(
    path: &Path,
    panels: &[&str],
    groups: &[String],
    series: &[String],
    value: impl Fn(usize, usize, usize) -> f64,
) -> Result<()> {
    let area = SVGBackend::new(path, (340 * panels.len() as u32, 340)).into_drawing_area();
    area.fill(&WHITE)?;
    let (charts, legend) = area.split_vertically(305);
    for (index, (name, colour)) in (0..).zip(series.iter().zip(COLOURS)) {
        let x = 70 + 130 * index;
        legend.draw(&Rectangle::new([(x, 8), (x + 14, 22)], colour.filled()))?;
        legend.draw(&Text::new(name.as_str(), (x + 20, 8), ("sans-serif", 17)))?;
    }
    for (panel, (title, area)) in
        panels.iter().zip(charts.split_evenly((1, panels.len()))).enumerate()
    {
        let bars =
            || (0..groups.len()).flat_map(|group| (0..series.len()).map(move |one| (group, one)));
        let top = bars().map(|(group, one)| value(panel, group, one)).fold(1.0, f64::max) * 1.1;
        let mut chart = ChartBuilder::on(&area)
            .caption(title, ("sans-serif", 19))
            .margin(8)
            .x_label_area_size(25)
            .y_label_area_size(45)
            .build_cartesian_2d(-0.5..groups.len() as f64 - 0.5, 0.0..top)?;
        let label = |x: &f64| {
            groups.get(*x as usize).filter(|_| x.fract() == 0.0).cloned().unwrap_or_default()
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_labels(groups.len())
            .x_label_formatter(&label)
            .y_labels(6)
            .y_label_formatter(&|y| format!("{y:.0}"))
            .label_style(("sans-serif", 16))
            .draw()?;
        for (group, one) in bars() {
            let (width, figure) = (0.85 / series.len() as f64, value(panel, group, one));
            let left = group as f64 - 0.425 + width * one as f64;
            chart.draw_series([Rectangle::new(
                [(left, 0.0), (left + width * 0.9, figure)],
                COLOURS[one % COLOURS.len()].filled(),
            )])?;
            chart
                .draw_series((figure == 0.0).then(|| {
                    Text::new("0", (left + width * 0.15, top * 0.07), ("sans-serif", 16))
                }))?;
        }
    }
    Ok(area.present()?)
}
