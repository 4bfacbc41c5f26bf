/** The operator's page. It holds no data: its script fetches the report, and puts all of that in as text. */
import { cards } from "./cards.ts"
import { charts } from "./charts.ts"
import { dom } from "./dom.ts"
import { main } from "./main.ts"
import { styles } from "./styles.ts"

export const page = (nonce: string): string => `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Resilience</title>
<link rel="icon" href="data:,">
<style nonce="${nonce}">${styles}</style>
</head>
<body>
<header>
  <h1>Resilience</h1>
  <p id="summary" role="status">Loading</p>
  <input id="filter" type="search" placeholder="Filter by name" aria-label="Filter by name">
</header>
<p id="notice" role="status"></p>
<main id="policies"></main>
<p id="nothing" hidden>No policy has such a name.</p>
<footer>
  Figures cover the last minute, and charts the last five. Traffic, queues and options are those of the one process that answered. A changed option lasts until that process restarts.
  The circuits, permits and quota of a stage marked <span class="tag">fleet</span> are shared by all processes.
</footer>
<dialog id="dialog" aria-labelledby="question">
  <form id="form">
    <h2 id="question"></h2>
    <p id="scope"></p>
    <div id="fields"></div>
    <p id="refusal" role="alert"></p>
    <div class="actions">
      <button id="cancel" type="button">Cancel</button>
      <button id="confirm" class="primary">Confirm</button>
    </div>
  </form>
</dialog>
<noscript>This page needs JavaScript. Ask for JSON to get the report.</noscript>
<script nonce="${nonce}" type="module">${dom}${charts}${cards}${main}</script>
</body>
</html>
`
