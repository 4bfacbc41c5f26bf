export const styles = `
:root { --page: #f4f5f7; --card: #fff; --text: #1b1f24; --soft: #57606a; --line: #d5d9de; --good: #17753a; --bad: #c4202b; --warn: #8a5a00; --blue: #1a62c9 }
@media (prefers-color-scheme: dark) {
  :root { --page: #0f1216; --card: #1a1f26; --text: #e6eaef; --soft: #9aa5b1; --line: #353d47; --good: #55c97b; --bad: #ff8087; --warn: #e7b549; --blue: #77b0ff }
}
* { box-sizing: border-box }
body { margin: 0 auto; padding: 16px; max-width: 1500px; background: var(--page); color: var(--text); font: 14px/1.45 system-ui, sans-serif; overflow-wrap: anywhere }
h1, h2, p, ul, figure { margin: 0; padding: 0 }
h1 { font-size: 20px }
h2 { font-size: 16px }
header, .head, .row, .actions { display: flex; flex-wrap: wrap; align-items: center; gap: 6px 10px }
header input, .row > .actions, .head > .tag { margin-left: auto }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr)); align-items: start; gap: 14px; margin: 14px 0 }
section { min-width: 0; padding: 14px 16px 6px; border: 1px solid var(--line); border-left: 4px solid var(--good); border-radius: 8px; background: var(--card) }
section.bad { border-left-color: var(--bad) }
section.warn { border-left-color: var(--warn) }
.tag { padding: 0 8px; border: 1px solid; border-radius: 99px; color: var(--soft); font-size: 12px; white-space: nowrap }
.good:not(section) { color: var(--good) }
.bad:not(section), #refusal { color: var(--bad) }
.warn:not(section) { color: var(--warn) }
.soft, footer, figcaption, #scope { color: var(--soft) }
#summary { font-weight: 600 }
#notice:not(:empty) { margin-top: 12px; padding: 8px 12px; border: 1px solid var(--blue); border-radius: 6px; background: var(--card) }
.charts { display: grid; grid-template-columns: repeat(3, 1fr); gap: 0 14px; margin: 10px 0 }
figure { display: grid; grid-row: span 4; grid-template-rows: subgrid; min-width: 0 }
figure b { font-size: 18px; font-variant-numeric: tabular-nums }
figcaption { font-size: 12px }
svg { display: block; width: 100%; height: 36px; margin-top: 4px; border-bottom: 1px solid var(--line); color: var(--blue) }
path { fill: currentColor }
.row { padding: 7px 0; border-top: 1px solid var(--line) }
.row > .text { flex: 1 1 170px }
ul { max-height: 300px; overflow-y: auto; list-style: none }
li.row { padding-left: 12px; border-top-style: dashed }
code { font: 13px ui-monospace, monospace; unicode-bidi: isolate }
button, input { min-height: 30px; padding: 3px 10px; border: 1px solid var(--soft); border-radius: 6px; background: var(--card); color: inherit; font: inherit }
button { cursor: pointer; white-space: nowrap }
button.primary { border-color: var(--blue); background: var(--blue); color: var(--card); font-weight: 600 }
:focus-visible { outline: 2px solid var(--blue); outline-offset: 2px }
dialog { width: min(460px, 100vw - 24px); padding: 20px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); color: inherit }
dialog::backdrop { background: #0009 }
form, #fields, label { display: grid; gap: 10px }
label { gap: 2px }
form .actions { justify-content: end }
@media (pointer: coarse) { button, input { min-height: 44px; font-size: 16px } }
`
