import { Connection, type ConnectionOptions } from "./connection.js";
import { type Hold, type HoldOptions, withHold } from "./holds.js";
import type { Schemas } from "./routes.js";
import { ServerTokens } from "./tokens.js";

type Keyed<Fields> = Fields & { key?: string };

/** For your own server, with a key from `coinslot admin credentials issue`. Never put it in an app. */
export class Server {
  private readonly connection: Connection;

  constructor({ apiKey, ...options }: ConnectionOptions & { apiKey: string }) {
    const body = { api_key: apiKey.trim() };
    const exchange = () => this.connection.send("POST /auth/token", { body, repeatable: true });
    this.connection = new Connection(options, new ServerTokens(exchange));
  }

  /** The id of the user whose access token this is. `Bearer ` may come before the token. */
  async verify(token: string): Promise<string> {
    const call = { body: { token }, repeatable: true };
    return (await this.connection.call("POST /api/v1/server/tokens/verify", call)).user_id;
  }

  user(user_id: string): Promise<Schemas["server.GetUserResponse"]> {
    return this.connection.call("GET /api/v1/server/users/{user_id}", { path: { user_id } });
  }

  /** Holds credit while `work` runs. It captures if the work ends well, and releases if it throws. */
  hold<T>(user_id: string, options: HoldOptions, work: (hold: Hold) => T | Promise<T>): Promise<T> {
    return withHold(this.connection, user_id, options, work);
  }

  /** Charges at once, with no hold. */
  charge(
    user_id: string,
    { key, ...body }: Keyed<Schemas["server.ChargeRequest"]>,
  ): Promise<Schemas["server.ChargeResponse"]> {
    const route = "POST /api/v1/server/users/{user_id}/charges";
    return this.connection.call(route, { path: { user_id }, body, key });
  }

  /** Gives credit. The credential needs the scope `grants`. */
  grant(
    user_id: string,
    { key, ...body }: Keyed<Schemas["server.GrantRequest"]>,
  ): Promise<Schemas["server.GrantResponse"]> {
    const route = "POST /api/v1/server/users/{user_id}/grants";
    return this.connection.call(route, { path: { user_id }, body, key });
  }

  /** Gives back `amount` of a charge or of a captured hold, or all that is left of it. */
  refund(
    user_id: string,
    charge_id: string,
    { key, ...body }: Keyed<Schemas["server.RefundRequest"]> = {},
  ): Promise<Schemas["server.RefundResponse"]> {
    const route = "POST /api/v1/server/users/{user_id}/charges/{charge_id}/refund";
    return this.connection.call(route, { path: { user_id, charge_id }, body, key });
  }
}
