//! Draws a case's tables, one below another, as one SVG.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::table::{Runs, Table, number};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 820;
const TITLE: i32 = 48;
const BAR: i32 = 18;
const PANEL: i32 = 150;
const BARS_LEFT: i32 = 260;
const BARS_WIDTH: f64 = 380.0;
const COLORS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(230, 159, 0)];
const OTHERS: RGBColor = RGBColor(170, 170, 170);

pub fn draw(tables: &[Table], path: &Path) -> Result<()> {
    let total = tables.iter().map(height).sum::<i32>() + BAR;
    let mut rest = SVGBackend::new(path, (WIDTH, total as u32)).into_drawing_area();
    rest.fill(&WHITE)?;
    for table in tables {
        let area;
        (area, rest) = rest.split_vertically(height(table));
        let (title, body) = area.split_vertically(TITLE);
        if table.is_timeline() {
            write(&title, table.title, 19, (12, BAR))?;
            timeline(table, &body)?;
        } else {
            write(&title, &format!("{} ({})", table.title, table.columns()[0]), 19, (12, BAR))?;
            bars(table, &body)?;
        }
    }
    Ok(rest.present()?)
}

/// The limits are in the tables only: on one scale with them, the systems would be slivers.
fn plotted<'a>(table: &Table<'a>) -> Vec<Runs<'a>> {
    table.lines().into_iter().filter(|line| !line.system.starts_with("limit")).collect()
}

fn height(table: &Table) -> i32 {
    if table.is_timeline() {
        return TITLE + PANEL * table.columns().len() as i32;
    }
    let lines = plotted(table);
    TITLE
        + BAR * lines.len() as i32
        + BAR / 2 * lines.chunk_by(|a, b| a.row == b.row).count() as i32
}

fn write(area: &Area, text: &str, size: u32, at: (i32, i32)) -> Result<()> {
    Ok(area.draw_text(text, &("sans-serif", size).into(), at)?)
}

/// A bar is a median, and the line across its end the range. All start at zero, on one scale.
fn bars(table: &Table, area: &Area) -> Result<()> {
    let (column, systems, lines) = (table.columns()[0], table.systems(), plotted(table));
    let most = lines.iter().map(|line| line.spread(column)[2]).fold(f64::MIN_POSITIVE, f64::max);
    let mut top = 0;
    for row in lines.chunk_by(|a, b| a.row == b.row) {
        write(area, row[0].row, 15, (12, top + 3))?;
        for line in row {
            let spread = line.spread(column);
            let [least, median, most] =
                spread.map(|it| BARS_LEFT + (it / most * BARS_WIDTH) as i32);
            let color = systems.iter().zip(COLORS).find(|(system, _)| **system == line.system);
            let style = color.map_or(OTHERS, |(_, color)| color).filled();
            area.draw(&Rectangle::new([(BARS_LEFT, top), (median + 1, top + BAR - 2)], style))?;
            let middle = top + BAR / 2 - 1;
            area.draw(&PathElement::new([(least, middle), (most, middle)], BLACK))?;
            write(
                area,
                &format!("{} {}", number(spread[1]), line.system),
                15,
                (most + 8, top + 3),
            )?;
            top += BAR;
        }
        top += BAR / 2;
    }
    Ok(())
}

fn timeline(table: &Table, area: &Area) -> Result<()> {
    let columns = table.columns();
    for (number_of_column, panel) in area.split_evenly((columns.len(), 1)).iter().enumerate() {
        let records = table.records.iter();
        let points =
            records.filter_map(|it| Some((it.at?, it.figures.get(number_of_column)?.value)));
        let (end, most) =
            points.clone().fold((1e-3, 1e-3), |(x, y), it| (it.0.max(x), it.1.max(y)));
        let mut chart = ChartBuilder::on(panel)
            .caption(format!("{}, by second", columns[number_of_column]), ("sans-serif", 15))
            .margin_right(24)
            .x_label_area_size(28)
            .y_label_area_size(70)
            .build_cartesian_2d(0.0..end, 0.0..most * 1.1)?;
        let label = |value: &f64| number(*value);
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).y_labels(4).x_label_formatter(&label).y_label_formatter(&label);
        mesh.draw()?;
        chart.draw_series(LineSeries::new(points, COLORS[0].stroke_width(2)))?;
    }
    Ok(())
}
