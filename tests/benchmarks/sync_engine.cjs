// @supabase/stripe-sync-engine behind a bare Node server, set up so that it never calls Stripe.
const { createServer } = require("node:http");
const { StripeSync, runMigrations } = require("@supabase/stripe-sync-engine");

runMigrations({ databaseUrl: process.env.DATABASE_URL, schema: "stripe" }).then(() => {
  const sync = new StripeSync({
    poolConfig: { connectionString: process.env.DATABASE_URL, max: 10 },
    stripeSecretKey: process.env.STRIPE_SECRET_KEY,
    stripeWebhookSecret: process.env.STRIPE_WEBHOOK_SECRET,
    backfillRelatedEntities: false,
    autoExpandLists: false,
  });
  createServer((request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", async () => {
      try {
        if (request.method === "POST") await sync.processWebhook(Buffer.concat(chunks), request.headers["stripe-signature"]);
        response.end("{}");
      } catch (error) {
        response.statusCode = 500;
        response.end(String(error));
      }
    });
  }).listen(Number(process.argv[2]), "127.0.0.1");
});
