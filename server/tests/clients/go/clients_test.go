package clients

import (
	"errors"
	"os"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// inBothProtocols runs a test against an empty server, once in RESP2 and once in RESP3.
func inBothProtocols(t *testing.T, test func(*testing.T, *redis.Client)) {
	for name, protocol := range map[string]int{"resp2": 2, "resp3": 3} {
		t.Run(name, func(t *testing.T) {
			options := must(redis.ParseURL(os.Getenv("REDIS_URL")))
			options.Protocol, options.ReadTimeout, options.MaxRetries = protocol, time.Minute, -1
			client := redis.NewClient(options)
			defer client.Close()
			must(client.FlushAll(t.Context()).Result())
			test(t, client)
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

func TestTypedReplies(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		expect[error](t, client.Get(ctx, "missing").Err(), redis.Nil)
		client.HSet(ctx, "hash", "a", 1)
		expect(t, must(client.HGetAll(ctx, "hash").Result()), map[string]string{"a": "1"})
		member := redis.Z{Score: 1.5, Member: "a"}
		client.ZAdd(ctx, "zset", member)
		expect(t, must(client.ZRangeWithScores(ctx, "zset", 0, -1).Result()), []redis.Z{member})
		expect(t, must(client.BZPopMin(ctx, time.Minute, "zset").Result()).Z, member)

		client.XGroupCreateMkStream(ctx, "stream", "group", "$")
		id := must(client.XAdd(ctx, &redis.XAddArgs{Stream: "stream", Values: []string{"a", "1"}}).Result())
		read := &redis.XReadGroupArgs{Group: "group", Consumer: "one", Streams: []string{"stream", ">"}}
		expect(t, must(client.XReadGroup(ctx, read).Result())[0].Messages[0].ID, id)
		expect(t, must(client.XInfoStreamFull(ctx, "stream", 10).Result()).Groups[0].PelCount, 1)
		expect(t, must(client.XInfoConsumers(ctx, "stream", "group").Result())[0].Name, "one")
	})
}

// go-redis refuses any field in these replies that it does not know.
func TestIntrospection(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		expect(t, must(client.Command(ctx).Result())["get"].ReadOnly, true)
		expect(t, must(client.ClientInfo(ctx).Result()).Resp, client.Options().Protocol)
		client.Do(ctx, "auth", "nobody", "wrong")
		expect(t, must(client.ACLLog(ctx, 1).Result())[0].Username, "nobody")
		client.ConfigSet(ctx, "slowlog-log-slower-than", "0")
		client.ConfigSet(ctx, "slowlog-log-slower-than", "10000")
		expect(t, len(must(client.SlowLogGet(ctx, 1).Result())), 1)
	})
}

func TestOptimisticTransactionsLoseNoUpdate(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		increment := func(tx *redis.Tx) error {
			count, _ := tx.Get(ctx, "count").Int()
			_, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
				return pipe.Set(ctx, "count", count+1, 0).Err()
			})
			return err
		}
		var writers sync.WaitGroup
		for range 50 {
			writers.Add(1)
			go func() {
				defer writers.Done()
				for errors.Is(client.Watch(ctx, increment, "count"), redis.TxFailedErr) {
				}
			}()
		}
		writers.Wait()
		expect(t, must(client.Get(ctx, "count").Int()), 50)
	})
}

func TestScriptsAndFunctions(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		client.ScriptFlush(ctx)
		script := redis.NewScript("return redis.call('incrby', KEYS[1], ARGV[1])")
		expect(t, must(script.Run(ctx, client, []string{"n"}, 2).Int()), 2)

		library := "#!lua name=echo\nredis.register_function('first', function(_, args) return args[1] end)"
		expect(t, must(client.FunctionLoadReplace(ctx, library).Result()), "echo")
		expect(t, must(client.FCall(ctx, "first", nil, "a").Text()), "a")
		listed := must(client.FunctionList(ctx, redis.FunctionListQuery{WithCode: true}).First())
		expect(t, listed.Code, library)
		expect(t, must(client.FunctionStats(ctx).Result()).Engines[0].FunctionsCount, 1)
	})
}

func TestShardChannels(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, client *redis.Client) {
		ctx := t.Context()
		subscriber := client.SSubscribe(ctx, t.Name())
		defer subscriber.Close()
		must(subscriber.ReceiveTimeout(ctx, time.Minute))
		expect(t, must(client.SPublish(ctx, t.Name(), "hello").Result()), 1)
		expect(t, must(subscriber.ReceiveMessage(ctx)).Payload, "hello")
	})
}
