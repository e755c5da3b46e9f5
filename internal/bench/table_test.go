//go:build interop && linux

package bench

import (
	"fmt"
	"math"
	"os"
	"slices"
	"text/tabwriter"
)

// A table collects samples for rows and columns, in the order that they first come.
type table struct {
	title         string
	baseline      string // the row that others are compared with, if any
	rows, columns []string
	samples       map[[2]string][]float64
}

func newTable(title, baseline string) *table {
	return &table{title: title, baseline: baseline, samples: make(map[[2]string][]float64)}
}

func (t *table) add(row, column string, sample float64) {
	if !slices.Contains(t.rows, row) {
		t.rows = append(t.rows, row)
	}
	if !slices.Contains(t.columns, column) {
		t.columns = append(t.columns, column)
	}
	t.samples[[2]string{row, column}] = append(t.samples[[2]string{row, column}], sample)
}

func median(samples []float64) float64 {
	s := slices.Sorted(slices.Values(samples))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}

// ratio returns the median of each sample over the baseline's of the same round.
func (t *table) ratio(row, column string) float64 {
	ratios := slices.Clone(t.samples[[2]string{row, column}])
	for i := range ratios {
		ratios[i] /= t.samples[[2]string{t.baseline, column}][i]
	}
	return median(ratios)
}

func (t *table) print() {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintf(w, "\n%s", t.title)
	for _, column := range t.columns {
		fmt.Fprintf(w, "\t%s", column)
	}
	for _, row := range t.rows {
		fmt.Fprintf(w, "\n%s", row)
		for _, column := range t.columns {
			switch s := t.samples[[2]string{row, column}]; {
			case len(s) == 0:
				fmt.Fprint(w, "\t-")
			case t.baseline == "":
				fmt.Fprintf(w, "\t%.0f (%.0f to %.0f)", median(s), slices.Min(s), slices.Max(s))
			default:
				fmt.Fprintf(w, "\t%.2f (%.2f ×)", median(s), t.ratio(row, column))
			}
		}
	}
	fmt.Fprintln(w)
	w.Flush()
}

// chart draws the ratios as bars on a logarithmic scale, grouped by column.
func (t *table) chart(title, unit string) []byte {
	const left, decade, pitch = 230, 190, 20
	x := func(ratio float64) float64 { return left + decade*math.Log10(2*ratio) }
	var bars []byte
	y := 46
	for _, column := range t.columns {
		bars = fmt.Appendf(bars, "<text x=\"12\" y=\"%d\" font-weight=\"bold\">%s: %s</text>\n", y+12, unit, column)
		for _, row := range t.rows {
			if row == t.baseline || t.samples[[2]string{row, column}] == nil {
				continue
			}
			ratio, color := t.ratio(row, column), "#a8b0b8"
			if row == "nvmfkit" {
				color = "#1f6feb"
			}
			bars = fmt.Appendf(bars, "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%s</text>", left-8, y+12, row)
			bars = fmt.Appendf(bars, "<rect x=\"%d\" y=\"%d\" width=\"%.0f\" height=\"15\" fill=\"%s\"/>", left, y, max(1, x(ratio)-left), color)
			bars = fmt.Appendf(bars, "<text x=\"%.0f\" y=\"%d\">%.1f</text>\n", x(ratio)+5, y+12, ratio)
			y += pitch
		}
		y += pitch / 2
	}
	svg := fmt.Appendf(nil, "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"800\" height=\"%d\" font-family=\"sans-serif\" font-size=\"12\">\n", y+22)
	svg = fmt.Appendf(svg, "<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n<text x=\"12\" y=\"24\" font-size=\"15\">%s (log scale)</text>\n", title)
	for _, ratio := range []float64{1, 10, 100} {
		svg = fmt.Appendf(svg, "<path d=\"M%.0f 40V%d\" stroke=\"#d0d7de\"/><text x=\"%.0[1]f\" y=\"%[3]d\" text-anchor=\"middle\">%.0f ×</text>\n", x(ratio), y, y+14, ratio)
	}
	return append(append(svg, bars...), "</svg>\n"...)
}
