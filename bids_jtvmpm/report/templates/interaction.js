for (const slider of document.querySelectorAll(".slider")) {
  slider.addEventListener("input", () => {
    slider.closest("figure").style.setProperty("--cut", slider.value + "%");
  });
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => {
    const table = heading.closest("table");
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const compare = new Intl.Collator("en", {numeric: true}).compare;
    const keyed = [...table.tBodies[0].rows].map(row => {
      const cell = row.cells[heading.cellIndex];
      return {row, text: cell.textContent.trim(), value: parseFloat(cell.dataset.value)};
    });
    // Empty cells go last in both directions.
    keyed.sort((a, b) => (!a.text - !b.text) ||
      sign * (isNaN(a.value - b.value) ? compare(a.text, b.text) : a.value - b.value));
    table.tBodies[0].replaceChildren(...keyed.map(item => item.row));
  });
}
