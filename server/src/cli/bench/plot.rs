//! A report's rows as line charts, side by side above one legend.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use serde_json::Value;

use super::report::{BenchReport, Column};

/// Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ as well.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(204, 121, 167),
];
/// Each marker's corners, in pixels from its point. Markers are hollow, so that points at the same
/// place do not hide each other.
const MARKERS: [&[(i32, i32)]; 6] = [
    &[(-7, -7), (7, -7), (7, 7), (-7, 7)],
    &[(0, -6), (6, 0), (0, 6), (-6, 0)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(0, 6), (5, -4), (-5, -4)],
    &[(-4, -4), (4, 4), (0, 0), (4, -4), (-4, 4), (0, 0)],
    &[(-2, -4), (2, -4), (5, 0), (2, 4), (-2, 4), (-5, 0)],
];
const FONT: &str = "sans-serif";
// Sizes in pixels.
const CHART_WIDTH: u32 = 420;
const CHART_HEIGHT: u32 = 400;
const LEGEND_ENTRY_WIDTH: u32 = 180;
const LEGEND_ENTRY_HEIGHT: u32 = 26;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One line of every chart: its name in the legend, and the report's rows that are its points.
struct Series<'a> {
    name: String,
    rows: Vec<&'a Value>,
}

pub(super) struct Chart {
    pub(super) x: Column,
    pub(super) y: Column,
}

pub(super) fn svg(report: &BenchReport) -> Result<String> {
    let mut lines: Vec<Series> = Vec::new();
    for row in &report.rows {
        let name = (report.series_name)(row);
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.rows.push(row),
            None => lines.push(Series { name, rows: vec![row] }),
        }
    }
    let width = CHART_WIDTH * report.charts.len() as u32;
    let legend_columns = (width / LEGEND_ENTRY_WIDTH).max(1);
    let legend_rows = (lines.len() as u32).div_ceil(legend_columns);
    let height = CHART_HEIGHT + LEGEND_ENTRY_HEIGHT * legend_rows + LEGEND_ENTRY_HEIGHT / 2;

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let (top, legend) = page.split_vertically(CHART_HEIGHT);
        let top = top.margin(12, 0, 0, 0).titled(&report.safe_title(), (FONT, 19))?;
        for (area, chart) in top.split_evenly((1, report.charts.len())).iter().zip(report.charts) {
            draw_chart(area, chart, &lines)?;
        }
        for (index, Series { name, .. }) in lines.iter().enumerate() {
            let (column, row) = (index as u32 % legend_columns, index as u32 / legend_columns);
            let at = (
                (column * LEGEND_ENTRY_WIDTH + 80) as i32,
                (row * LEGEND_ENTRY_HEIGHT + LEGEND_ENTRY_HEIGHT / 2) as i32,
            );
            let label = Text::new(name.clone(), (14, -6), (FONT, 17));
            legend.draw(&(EmptyElement::at(at) + marker(index) + label))?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn draw_chart(area: &Area, chart: &Chart, lines: &[Series]) -> Result<()> {
    let point = |row: &&Value| row[chart.x.key].as_f64().zip(row[chart.y.key].as_f64());
    let points = || lines.iter().flat_map(|line| &line.rows).filter_map(point);
    let x = Axis::covering(points().map(|point| point.0));
    let y = Axis::covering(points().map(|point| point.1));

    let mut plot = ChartBuilder::on(area)
        .margin(14)
        .x_label_area_size(42)
        .y_label_area_size(64)
        .build_cartesian_2d(x.range.clone(), y.range.clone())?;
    plot.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, 15))
        .x_labels(7)
        .y_labels(7)
        .x_desc(x.heading(chart.x))
        .y_desc(y.heading(chart.y))
        .x_label_formatter(&|&at| x.label(at))
        .y_label_formatter(&|&at| y.label(at))
        .draw()?;
    for (index, Series { rows, .. }) in lines.iter().enumerate() {
        let path: Vec<_> = rows
            .iter()
            .filter_map(point)
            .map(|(x_value, y_value)| (x.position(x_value), y.position(y_value)))
            .collect();
        plot.draw_series(path.iter().map(|&at| EmptyElement::at(at) + marker(index)))?;
        plot.draw_series([PathElement::new(path, PALETTE[index % PALETTE.len()])])?;
    }
    Ok(())
}

fn marker(series: usize) -> PathElement<(i32, i32)> {
    let corners = MARKERS[series % MARKERS.len()];
    // Repeating the first edge closes the outline, with a proper joint at its first corner.
    PathElement::new(
        [corners, &corners[..2]].concat(),
        PALETTE[series % PALETTE.len()].stroke_width(2),
    )
}

struct Axis {
    /// Set if the values span a wide range. One bad setting can score a thousand times worse than
    /// the rest, which a linear axis would then squeeze into one line.
    logarithmic: bool,
    range: Range<f64>,
}

impl Axis {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let bounds = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (min, max) = bounds.unwrap_or_default();
        let axis = Self { logarithmic: min >= 1.0 && max > 40.0 * min, range: 0.0..0.0 };
        let (min, max) = (axis.position(min), axis.position(max));
        let margin = (0.05 * (max - min)).max(0.01 * max.abs()).max(0.01);
        Self { range: min - margin..max + margin, ..axis }
    }

    /// Where `value` lies on the axis.
    fn position(&self, value: f64) -> f64 {
        if self.logarithmic { value.log10() } else { value }
    }

    fn heading(&self, column: Column) -> String {
        format!("{}{}", column.heading, if self.logarithmic { " (log scale)" } else { "" })
    }

    fn label(&self, at: f64) -> String {
        let value = if self.logarithmic { 10f64.powf(at).round() } else { at };
        if value.abs() >= 1e6 { format!("{value:.1e}") } else { (value as f32).to_string() }
    }
}
